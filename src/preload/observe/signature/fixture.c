/* Kinds of frame for the unwinder's tests. Each function calls `back` from one of them. */
#define _GNU_SOURCE
#include <alloca.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

typedef void (*callback)(void *);
#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")

void plain(callback back, void *data, long unused) {
    (void)unused;
    back(data);
    KEEP(VERSION);
}

void with_alloca(callback back, void *data, long size) {
    char *room = alloca(size);
    KEEP(room);
    back(data);
    KEEP(room);
}

void with_large_frame(callback back, void *data, long unused) {
    char room[200000];
    KEEP(room);
    plain(back, data, unused);
    KEEP(room);
}

static callback pending;
static void *pending_data;

static void run_pending(void) { with_alloca(pending, pending_data, 9000); KEEP(0); }
static void handler(int number) { run_pending(); KEEP(number); }

#define STACK (256 << 10)

/* A stack with an unreadable page above it. */
static char *new_stack(void) {
    char *stack = mmap(0, STACK + 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack, STACK, PROT_READ | PROT_WRITE);
    return stack;
}

void in_coroutine(callback back, void *data, long shortfall) {
    ucontext_t outer, inner;
    char *stack = new_stack();
    pending = back, pending_data = data;
    getcontext(&inner);
    inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK - shortfall};
    inner.uc_link = &outer;
    makecontext(&inner, run_pending, 0);
    swapcontext(&outer, &inner);
    munmap(stack, STACK + 4096);
}

void on_signal_stack(callback back, void *data, long shortfall) {
    stack_t old, stack = {.ss_sp = new_stack(), .ss_size = STACK - shortfall};
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_ONSTACK};
    pending = back, pending_data = data;
    sigaltstack(&stack, &old);
    sigaction(SIGUSR2, &action, 0);
    raise(SIGUSR2);
    sigaltstack(&old, 0);
    munmap(stack.ss_sp, STACK + 4096);
}

void from_generated_code(callback back, void *data, long position) {
    /* push rax; mov rax, rdi; mov rdi, rsi; call rax; pop rax; ret */
    static const char code[] = "\x50\x48\x89\xf8\x48\x89\xf7\xff\xd0\x58\xc3";
    char *page = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(page + position, code, sizeof code);
    mprotect(page, 4096, PROT_READ | PROT_EXEC);
    ((void (*)(callback, void *))(page + position))(back, data);
    munmap(page, 4096);
}

/* Its table says that rbp locates the frame, and rbp holds the third argument. */
__asm__(".text\n.globl with_wrong_table\nwith_wrong_table:\n"
        ".cfi_startproc\n"
        "push %rbp\n mov %rdx, %rbp\n"
        ".cfi_def_cfa %rbp, 16\n.cfi_offset %rbp, -16\n"
        "mov %rdi, %rax\n mov %rsi, %rdi\n call *%rax\n pop %rbp\n ret\n"
        ".cfi_endproc\n");
