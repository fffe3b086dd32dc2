/* Makes system calls of this process fail, by seccomp filters. Filters add up. */
#pragma once
#include "check.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

#ifndef SYS_cachestat
#define SYS_cachestat 451
#endif

#define FAIL_WITH(error) (SECCOMP_RET_ERRNO | (error))

/* Answers `call` with `action` when `test` (BPF_JGE, BPF_JSET...) holds for an argument. */
static inline void filter_if(int call, int argument, int test, unsigned value, unsigned action) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args) + 8 * argument),
        BPF_JUMP(BPF_JMP | test | BPF_K, value, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, action),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

/* Kills the process when any of its threads makes the call. */
static inline void forbid_in_all_threads(int call) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &filter) == 0);
}

static inline void filter(int call, unsigned action) { filter_if(call, 0, BPF_JGE, 0, action); }

/* Every kind of read, on the descriptors that `test` selects. */
static inline void filter_reads(int test, int fd, unsigned action) {
    int calls[] = {SYS_read, SYS_pread64, SYS_readv, SYS_preadv, SYS_preadv2};
    for (size_t i = 0; i < sizeof calls / sizeof *calls; i++)
        filter_if(calls[i], 0, test, fd, action);
}
