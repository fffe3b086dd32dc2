/* Sandboxes, small stacks, and children that cannot load the library. */
#include "probe.h"

#include "filter.h"
#include <spawn.h>
#include <stdarg.h>
#include <ucontext.h>

static char bytes[SIZE];

SCENARIO(read_twice) {
    int fd = open_cached(O_RDONLY);
    SHOW_READ(bytes, read(fd, bytes, SIZE));
}

/* ---- Sandboxes */

static void forbid_children(void) {
    int calls[] = {SYS_fork, SYS_vfork, SYS_clone, 435 /* clone3 */, SYS_wait4};
    for (int i = 0; i < 5; i++) filter(calls[i], SECCOMP_RET_KILL_PROCESS);
}

SCENARIO(an_inherited_filter_may_kill_for_new_processes) {
    forbid_children();
    exec_scenario("read_twice");
}

SCENARIO(an_inherited_filter_may_kill_for_prctl) {
    filter(SYS_prctl, SECCOMP_RET_KILL_PROCESS);
    exec_scenario("read_twice");
}

SCENARIO(an_inherited_filter_may_trap_the_optional_calls) {
    int calls[] = {SYS_cachestat, SYS_mincore, SYS_io_uring_setup};
    for (int i = 0; i < 3; i++) filter(calls[i], SECCOMP_RET_TRAP);
    exec_scenario("read_twice");
}

/* The loader needs none of these, and the library needs them from its first instruction. */
SCENARIO(a_child_runs_under_a_filter_that_would_kill_it_for_the_library) {
    read_twice();
    int calls[] = {SYS_madvise, SYS_getpid, SYS_getrusage};
    for (int i = 0; i < 3; i++) filter(calls[i], SECCOMP_RET_KILL_PROCESS);
    exec_scenario("read_twice");
}

static atomic_int is_over, rounds;

static void *miss_and_write(void *unused) {
    int other = open_file("other", O_RDONLY), scratch = open_file("scratch", O_CREAT | O_WRONLY);
    for (; !is_over; rounds++) {
        evict(other);
        scan(other, OTHER);
        for (int count = 0; count < 100; count++) CHECK(pwrite(scratch, bytes, SIZE, 0) == SIZE);
    }
    return unused;
}

static void forbid_beside_busy_threads(int call) {
    read_twice();
    pthread_t threads[] = {start_thread(miss_and_write, NULL), start_thread(miss_and_write, NULL)};
    while (rounds < 4) usleep(500);
    forbid_in_all_threads(call);
    for (int before = rounds; rounds < before + 8;) usleep(TICK);
    is_over = 1;
    for (int i = 0; i < 2; i++) join_thread(threads[i]);
}

SCENARIO(a_filter_for_all_threads_may_kill_for_a_needed_call) { forbid_beside_busy_threads(SYS_fstatfs); }

SCENARIO(a_filter_for_all_threads_may_kill_for_an_optional_call) {
    forbid_beside_busy_threads(SYS_io_uring_enter);
}

SCENARIO(a_sandbox_that_refuses_the_segment_hears_nothing_of_it) {
    filter(SYS_ftruncate, FAIL_WITH(EPERM));
    filter(SYS_fallocate, FAIL_WITH(EPERM));
    exec_scenario("read_twice");
}

/* Arguments: a system call to kill for, and the command to become. */
SCENARIO(launch_under_filter) {
    filter(atoi(arguments[0]), SECCOMP_RET_KILL_PROCESS);
    CHECK(execvp(arguments[1], arguments + 1) == 0);
}

SCENARIO(the_time_stamp_counter_may_be_forbidden) {
    CHECK(prctl(PR_SET_TSC, PR_TSC_SIGSEGV, 0, 0, 0) == 0);
    read_twice();
    usleep(TICK);
    read_twice();
}

/* ---- Stacks */

enum { PAINT = 0xa5, ROOMY = 64 << 10 };
static int file;
static char *bottom;
static size_t left;

static char *guarded_stack(void) {
    char *guard = mmap(NULL, 2 * ROOMY, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(guard + ROOMY, ROOMY, PROT_READ | PROT_WRITE) == 0);
    return guard + ROOMY;
}

__attribute__((noinline)) static void use_files(void) {
    int other = open("other", O_RDWR);
    CHECK(read(other, bytes, BLOCK) == BLOCK && has_pattern(bytes, BLOCK, OTHER, 0));
    CHECK(pwrite(other, bytes, 10, 0) == 10 && lseek(other, 0, SEEK_SET) == 0 && close(other) == 0);
    for (off_t offset = 0; offset < SIZE; offset += BLOCK)
        CHECK(pread(file, bytes, BLOCK, offset) == BLOCK && has_pattern(bytes, BLOCK, DATA, offset));
}

static void use_files_near_the_end(int number) {
    KEEP(__builtin_alloca((char *)__builtin_frame_address(0) - bottom - left));
    use_files();
    KEEP(number);
}

static void handle_with_less_and_less_stack(int is_raw) {
    stack_t stack = {.ss_sp = bottom = guarded_stack(), .ss_size = ROOMY};
    struct sigaction action = {.sa_handler = use_files_near_the_end, .sa_flags = SA_ONSTACK};
    CHECK((is_raw ? syscall(SYS_sigaltstack, &stack, NULL) : sigaltstack(&stack, NULL)) == 0);
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0);
    file = open_file("data", O_RDONLY);
    /* Each child makes the process's first calls, which go deepest. */
    for (left = 12288; left >= 1536; left -= 256) CHECK(IN_CHILD(raise(SIGUSR1)) == 0);
}

SCENARIO(a_signal_stack_may_be_nearly_full) { handle_with_less_and_less_stack(0); }

SCENARIO(a_signal_stack_from_a_raw_call_may_be_nearly_full) { handle_with_less_and_less_stack(1); }

/* Prints how many bytes of a coroutine's stack the calls take. */
SCENARIO(measure_stack) {
    ucontext_t home, coroutine;
    CHECK(getcontext(&coroutine) == 0);
    coroutine.uc_stack = (stack_t){.ss_sp = bottom = guarded_stack(), .ss_size = ROOMY};
    coroutine.uc_link = &home;
    memset(bottom, PAINT, ROOMY);
    file = open_file("data", O_RDONLY);
    for (volatile int pass = 0; pass < 2; pass++) {
        makecontext(&coroutine, use_files, 0);
        CHECK(swapcontext(&home, &coroutine) == 0);
    }
    for (left = 0; (uint8_t)bottom[left] == PAINT;) left++;
    SAY("%zu\n", ROOMY - left);
}

/* ---- Children */

/* Starts `arguments[0]` in every way, each time with the same words and the variable MARK. */
static void start_in_every_way(void) {
    char *path = arguments[0], *name = strrchr(path, '/') + 1, *line;
    char *words[] = {name, "1", "2", "3", "4", "5", "6", NULL};
    pid_t child;
    CHECK(asprintf(&line, "%.*s", (int)(name - path), path) > 0 && setenv("PATH", line, 1) == 0);
    CHECK(setenv("MARK", "kept", 1) == 0);
    SHOW(IN_CHILD(execve(path, words, environ)));
    SHOW(IN_CHILD(execv(path, words)));
    SHOW(IN_CHILD(execvp(name, words)));
    SHOW(IN_CHILD(execvpe(name, words, environ)));
    SHOW(IN_CHILD(fexecve(open(path, O_RDONLY), words, environ)));
    SHOW(IN_CHILD(execl(path, name, "1", "2", "3", "4", "5", "6", NULL)));
    SHOW(IN_CHILD(execlp(name, name, "1", "2", "3", "4", "5", "6", NULL)));
    SHOW(IN_CHILD(execle(path, name, "1", "2", "3", "4", "5", "6", NULL, environ)));
    SHOW(IN_CHILD(execle(path, name, NULL, environ)));
    CHECK(posix_spawn(&child, path, NULL, NULL, words, environ) == 0 && status_of(child) == 0);
    CHECK(posix_spawnp(&child, name, NULL, NULL, words, environ) == 0 && status_of(child) == 0);
    SHOW(execl("absent", "1", "2", "3", "4", "5", "6", "7", NULL));
    for (int i = 0; i < 1500; i++) CHECK(asprintf(&line, "V%d=", i) > 0 && putenv(line) == 0);
    SHOW(IN_CHILD(execv(path, words)));
    SHOW(IN_CHILD(CHECK(system(path) == 0)));
    SHOW(IN_CHILD(CHECK(pclose(popen(path, "w")) == 0)));
}

SCENARIO(start_children) {
    start_in_every_way();
    exec_scenario("read_twice");
}

/* As after a change of root or of user. The second argument is the library. */
SCENARIO(start_children_without_the_library) {
    read_twice();
    CHECK(unlink(arguments[1]) == 0);
    start_in_every_way();
}

/* ---- Writes by stdio that newer versions of glibc make without a stream */

int __dprintf_chk(int, int, const char *, ...), __vdprintf_chk(int, int, const char *, va_list);

static int print_list(int is_fortified, int fd, const char *format, ...) {
    va_list list;
    va_start(list, format);
    int result = is_fortified ? __vdprintf_chk(fd, 1, format, list) : vdprintf(fd, format, list);
    va_end(list);
    return result;
}

/* More words and more floats than there are registers. */
#define MANY "%d %s %d %d %d %d %d %g %g %g %g %g %g %g %g %g %Lg\n", \
    1, "two", 3, 4, 5, 6, 7, .1, .2, .3, .4, .5, .6, .7, .8, .9, 10.L

static int print_by_stream(int fd, const char *mode) {
    FILE *stream = fdopen(dup(fd), mode);
    int result = fprintf(stream, MANY);
    return fclose(stream) ?: result;
}

SCENARIO(every_way_of_printing_is_seen_at_once) {
    for (int way = 0; way < 6; way++) {
        int fd = open_file((char[]){'0' + way, 0}, O_RDWR);
        scan(fd, DATA);
        scan(fd, DATA);
        /* Nothing slow may come between these calls: the next tick would show the write anyway. */
        CHECK(pread(fd, bytes, BLOCK, 0) == BLOCK);
        int length = way == 0   ? dprintf(fd, MANY)
                     : way == 1 ? __dprintf_chk(fd, 1, MANY)
                     : way == 2 ? print_list(0, fd, MANY)
                     : way == 3 ? print_list(1, fd, MANY)
                                : print_by_stream(fd, way == 4 ? "w" : "r+");
        CHECK(length > 0 && pread(fd, bytes, BLOCK, 0) == BLOCK);
        SAY("%.*s", length, bytes);
    }
}
