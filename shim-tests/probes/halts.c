/* Halts a process at a chosen system call, and has others use the cache meanwhile. */
#include "peers.h"

#include <sys/ptrace.h>

enum { PIECE = SIZE / 4 };
static char bytes[PIECE], truth[PIECE];

/* Creates the segment, fills blocks, and writes to a cached one. */
SCENARIO(victim) {
    int data = open_file("data", O_RDONLY), other = open_file("other", O_RDWR);
    long news = now_us();
    CHECK(ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0 && raise(SIGSTOP) == 0);
    for (int offset = 0; offset < SIZE; offset += 2 * PIECE)
        CHECK(pread(data, bytes, PIECE, offset) == PIECE && has_pattern(bytes, PIECE, DATA, offset));
    CHECK(pread(other, bytes, BLOCK, 0) == BLOCK);
    CHECK(pwrite(other, &news, sizeof news, 0) == sizeof news);
}

/* Reads both files twice, and prints its slowest read in microseconds. */
SCENARIO(bystander) {
    int fds[] = {open_file("data", O_RDONLY), open_file("other", O_RDONLY)};
    long slowest = 0;
    for (int turn = 0; turn < 16; turn++) {
        long fd = fds[turn / 8], offset = turn % 4 * PIECE, start = now_us();
        CHECK(pread(fd, bytes, PIECE, offset) == PIECE);
        if (now_us() - start > slowest) slowest = now_us() - start;
        CHECK(syscall(SYS_pread64, fd, truth, PIECE, offset) == PIECE);
        CHECK(memcmp(bytes, truth, PIECE) == 0);
    }
    SAY("%ld\n", slowest);
}

static pid_t start_preloaded(const char *scenario) {
    pid_t child = fork();
    if (child == 0) setenv("LD_PRELOAD", arguments[0], 1), exec_scenario(scenario);
    return child;
}

/* Lets the victim finish one more call that could matter. False if it has exited instead. */
static int finish_next_call(pid_t victim) {
    for (long call = -1;;) {
        struct __ptrace_syscall_info info;
        CHECK(ptrace(PTRACE_SYSCALL, victim, NULL, NULL) == 0);
        int status = status_of(victim);
        if (status == 0) return 0;
        CHECK(WIFSTOPPED(status) && ptrace(PTRACE_GET_SYSCALL_INFO, victim, sizeof info, &info) > 0);
        if (info.op == PTRACE_SYSCALL_INFO_ENTRY) call = info.entry.nr;
        else if (call != SYS_rt_sigprocmask && call != SYS_getpid && call != SYS_close &&
                 call != SYS_geteuid && call != SYS_read)
            return 1;
    }
}

/* The arguments are the library, the number of calls, and "kill" or "continue". Prints nothing if the
 * victim makes fewer calls. */
SCENARIO(halt) {
    evict_raw(open_file("data", O_RDONLY));
    evict_raw(open_file("other", O_RDONLY));
    pid_t victim = start_preloaded("victim");
    CHECK(WIFSTOPPED(status_of(victim)));
    CHECK(ptrace(PTRACE_SETOPTIONS, victim, NULL, PTRACE_O_TRACESYSGOOD | PTRACE_O_EXITKILL) == 0);
    for (int calls = atoi(arguments[1]); calls > 0; calls--)
        if (!finish_next_call(victim)) return;
    CHECK(status_of(start_preloaded("bystander")) == 0);
    if (is(arguments[2], "kill")) CHECK(kill(victim, SIGKILL) == 0 && status_of(victim) == SIGKILL);
    else CHECK(ptrace(PTRACE_DETACH, victim, NULL, NULL) == 0 && status_of(victim) == 0);
    CHECK(status_of(start_preloaded("bystander")) == 0);
}
