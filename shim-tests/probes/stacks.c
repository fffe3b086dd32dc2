/* Reads from frames that an unwinder may trip over. */
#include "probe.h"

#include <ucontext.h>

enum { STACK = 32 << 10 };

static void scan_twice(void) {
    scan_data();
    scan_data();
}

/* With an unreadable page on each side. */
static char *new_stack(void) {
    char *guard = mmap(NULL, STACK + 2 * BLOCK, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(guard + BLOCK, STACK, PROT_READ | PROT_WRITE) == 0);
    return guard + BLOCK;
}

SCENARIO(generated_code_is_served) {
    /* push rbp; mov rbp, -1; call rdi; pop rbp; ret */
    static const char code[] = "\x55\x48\xc7\xc5\xff\xff\xff\xff\xff\xd7\x5d\xc3";
    char *page = mmap(NULL, BLOCK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(page, code, sizeof code);
    CHECK(mprotect(page, BLOCK, PROT_READ | PROT_EXEC) == 0);
    ((void (*)(void (*)(void)))page)(scan_twice);
}

SCENARIO(coroutines_are_served) {
    for (int round = 0; round < 3; round++) {
        ucontext_t outer, inner;
        char *stack = new_stack();
        getcontext(&inner);
        inner.uc_stack = (stack_t){.ss_sp = stack, .ss_size = STACK};
        inner.uc_link = &outer;
        makecontext(&inner, scan_data, 0);
        swapcontext(&outer, &inner);
        munmap(stack, STACK);
        scan_data();
    }
}

static void scan_in_handler(int number) {
    (void)number;
    scan_twice();
}

SCENARIO(a_signal_stack_is_served) {
    struct sigaction action = {.sa_handler = scan_in_handler, .sa_flags = SA_ONSTACK};
    CHECK(sigaltstack(&(stack_t){.ss_sp = new_stack(), .ss_size = STACK}, NULL) == 0);
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0);
    raise(SIGUSR1);
}

/* Switches stacks without saying so, and its table points far past the new one. */
void call_on(char *stack_top, void (*function)(void));
__asm__(".pushsection .text\ncall_on:\n.cfi_startproc\n"
        "push %rbx\n mov %rsp, %rbx\n mov %rdi, %rsp\n.cfi_def_cfa_offset 2048\n"
        "call *%rsi\n mov %rbx, %rsp\n pop %rbx\n ret\n.cfi_endproc\n.popsection");

SCENARIO(a_wrong_unwind_table_is_harmless) { call_on(new_stack() + STACK, scan_twice); }

__attribute__((noinline)) static void recurse(int depth) {
    if (depth == 0) scan_twice();
    else recurse(depth - 1);
    KEEP(depth);
}

SCENARIO(a_very_deep_stack_is_served) { recurse(100000); }
