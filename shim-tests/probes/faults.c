/* System calls that fail, for the program or for the library alone. */
#include "probe.h"

#include "filter.h"

static char bytes[SIZE];

static void filter_io_uring(unsigned action) {
    filter(SYS_io_uring_setup, action);
    filter(SYS_io_uring_enter, action);
    filter(SYS_io_uring_register, action);
}

SCENARIO(read_twice) {
    int fd = open_cached(O_RDONLY);
    SHOW_READ(bytes, read(fd, bytes, SIZE));
}

SCENARIO(a_filter_may_refuse_io_uring) {
    filter_io_uring(FAIL_WITH(EPERM));
    exec_scenario("read_twice");
}

SCENARIO(a_filter_may_kill_for_io_uring) {
    filter_io_uring(SECCOMP_RET_KILL_PROCESS);
    exec_scenario("read_twice");
}

/* As an allow-list does that was written before the call existed. */
SCENARIO(a_filter_may_kill_for_cachestat) {
    filter(SYS_cachestat, SECCOMP_RET_KILL_PROCESS);
    exec_scenario("read_twice");
}

SCENARIO(a_killing_filter_may_come_after_the_first_read) {
    scan(open_file("other", O_RDONLY), OTHER);
    filter_io_uring(SECCOMP_RET_KILL_PROCESS);
    filter(SYS_cachestat, SECCOMP_RET_KILL_PROCESS);
    read_twice();
}

SCENARIO(refuse_o_direct_at_open) {
    filter_io_uring(FAIL_WITH(EPERM));
    filter_if(SYS_open, 1, BPF_JSET, O_DIRECT, FAIL_WITH(EINVAL));
    filter_if(SYS_openat, 2, BPF_JSET, O_DIRECT, FAIL_WITH(EINVAL));
    CHECK(open("data", O_RDONLY | O_DIRECT) < 0);
    read_twice();
}

/* The program reads descriptor 0, so any higher one is the library's. */
SCENARIO(fail_the_librarys_reads) {
    int other = open_file("other", O_RDONLY);
    check_block(other, OTHER, 0);
    CHECK(dup2(open_file("data", O_RDONLY), 0) == 0);
    filter_io_uring(FAIL_WITH(EPERM));
    filter_reads(BPF_JGT, other, FAIL_WITH(atoi(arguments[0])));
    for (int pass = 0; pass < 2; pass++) {
        SHOW(lseek(0, 0, SEEK_SET));
        for (int step = 0; step < 7; step++) SHOW_READ(bytes, read(0, bytes, 50000));
    }
}

SCENARIO(fail_all_reads) {
    scan(open_cached(O_RDONLY), DATA);
    int fd = open_file("other", O_RDONLY);
    FILE *stream = fopen("other", "r");
    SHOW(lseek(fd, 100, SEEK_SET));
    filter_io_uring(FAIL_WITH(EPERM));
    filter_reads(BPF_JGE, 0, FAIL_WITH(atoi(arguments[0])));
    for (int attempt = 0; attempt < 2; attempt++) {
        SHOW(read(fd, bytes, 9000));
        SHOW(readv(fd, (struct iovec[]){{bytes, 10}, {bytes + 10, 9000}}, 2));
        SHOW(pread(fd, bytes, 9000, 0));
        SHOW(lseek(fd, 0, SEEK_CUR));
        SHOW(getc(stream));
        SHOW(ferror(stream));
    }
}

/* Arguments: a system call, an error, and whether the cache is attached before it fails. */
SCENARIO(fail_one_call) {
    int fd = open_file("data", O_RDONLY), other = open_file("other", O_RDONLY);
    /* Output needs memory and makes calls of its own, so there is none on success. */
    if (strcmp(arguments[2], "attached") == 0) scan(fd, DATA);
    filter(atoi(arguments[0]), FAIL_WITH(atoi(arguments[1])));
    for (int pass = 0; pass < 2; pass++) {
        scan(fd, DATA);
        scan(other, OTHER);
    }
    for (off_t offset = 0; offset < SIZE; offset += 4 * BLOCK) {
        errno = EDOM;
        CHECK(read(other, bytes, 4 * BLOCK) == 4 * BLOCK && errno == EDOM);
        CHECK(has_pattern(bytes, 4 * BLOCK, OTHER, offset));
    }
    CHECK(read(other, bytes, BLOCK) == 0);
}

/* Growing a file past the limit raises SIGXFSZ. */
SCENARIO(limit_file_size) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){BLOCK * 4, BLOCK * 4}) == 0);
    exec_scenario("read_twice");
}

SCENARIO(limit_address_space) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){32 << 20, 32 << 20}) == 0);
    exec_scenario("read_twice");
}

/* Only read, write and exit are left. */
SCENARIO(the_strict_seccomp_mode_may_follow_cached_reads) {
    int fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    /* The mode is refused where a filter is in place already, as in a container. */
    prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
    CHECK(read(fd, bytes, SIZE) == SIZE && has_pattern(bytes, SIZE, DATA, 0));
    syscall(SYS_exit, 0);
}

SCENARIO(a_filter_may_kill_for_calls_that_the_library_needs) {
    int fd = open_cached(O_RDONLY), other = open_file("other", O_RDONLY);
    scan(fd, DATA);
    int calls[] = {SYS_fstat, SYS_lseek, SYS_getpid, SYS_rt_sigprocmask, SYS_openat, SYS_mmap};
    for (int i = 0; i < 6; i++) filter(calls[i], SECCOMP_RET_KILL_PROCESS);
    scan(other, OTHER);
    CHECK(read(fd, bytes, SIZE) == SIZE && has_pattern(bytes, SIZE, DATA, 0));
    CHECK(close(fd) == 0 && close(2) == 0);
}
