/* Closing any descriptor of a file drops the process's POSIX locks on it. */
#include "probe.h"

static struct flock one_byte(short kind) {
    return (struct flock){.l_type = kind, .l_start = 1 << 30, .l_len = 1};
}

SCENARIO(expect_a_lock) {
    struct flock lock = one_byte(F_WRLCK);
    CHECK(fcntl(open_file("data", O_RDWR), F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK);
}

static int open_locked(short kind) {
    int fd = open_file("data", O_RDWR);
    struct flock lock = one_byte(kind);
    CHECK(fcntl(fd, F_SETLK, &lock) == 0);
    return fd;
}

static void miss_and_hit_with_the_lock_kept(int fd) {
    for (int pass = 0; pass < 2; pass++) {
        scan(fd, DATA);
        run_outsider("expect_a_lock");
    }
}

SCENARIO(reads_keep_a_write_lock) { miss_and_hit_with_the_lock_kept(open_locked(F_WRLCK)); }
SCENARIO(reads_keep_a_read_lock) { miss_and_hit_with_the_lock_kept(open_locked(F_RDLCK)); }

SCENARIO(reads_keep_a_lock_taken_through_another_descriptor) {
    int fd = open_file("data", O_RDONLY);
    check_block(fd, DATA, 40);
    open_locked(F_WRLCK);
    miss_and_hit_with_the_lock_kept(fd);
}

SCENARIO(reads_keep_a_lock_taken_by_lockf) {
    int fd = open_file("data", O_RDWR);
    check_block(fd, DATA, 40);
    CHECK(lockf(fd, F_LOCK, 0) == 0);
    miss_and_hit_with_the_lock_kept(fd);
}

SCENARIO(reads_keep_a_lock_taken_by_a_raw_call) {
    int fd = open_file("data", O_RDWR);
    struct flock lock = one_byte(F_WRLCK);
    check_block(fd, DATA, 40);
    CHECK(syscall(SYS_fcntl, fd, F_SETLK, &lock) == 0);
    miss_and_hit_with_the_lock_kept(fd);
}

SCENARIO(read_under_an_inherited_lock) {
    run_outsider("expect_a_lock");
    miss_and_hit_with_the_lock_kept(open_file("data", O_RDONLY));
}

SCENARIO(a_lock_survives_exec_and_the_reads_after_it) {
    check_block(open_locked(F_WRLCK), DATA, 40);
    exec_scenario("read_under_an_inherited_lock");
}

SCENARIO(closing_another_file_keeps_the_lock) {
    int fd = open_locked(F_WRLCK), other = open_file("other", O_RDONLY);
    scan(other, OTHER);
    close(other);
    miss_and_hit_with_the_lock_kept(fd);
}

static void *read_data(void *fd) {
    for (int block = PASS - 1; block >= 0; block--) check_block((long)fd, DATA, block);
    return NULL;
}

SCENARIO(a_lock_taken_beside_a_missing_thread_is_kept) {
    int fd = open_file("data", O_RDONLY);
    pthread_t reader = start_thread(read_data, (void *)(long)fd);
    usleep(500);
    open_locked(F_WRLCK);
    join_thread(reader);
    miss_and_hit_with_the_lock_kept(fd);
}

SCENARIO(a_lease_can_be_taken_after_reads) {
    int fd = open_cached(O_RDONLY);
    CHECK(fcntl(fd, F_SETLEASE, F_WRLCK) == 0);
    scan(fd, DATA);
}

/* A broken lease would end the process with SIGIO. */
SCENARIO(reads_do_not_break_a_lease) {
    int fd = open_file("data", O_RDONLY);
    CHECK(fcntl(fd, F_SETLEASE, F_WRLCK) == 0);
    CHECK(IN_CHILD(check_block(fd, DATA, 40)) == 0);
    scan(fd, DATA);
    scan(fd, DATA);
    CHECK(fcntl(fd, F_GETLEASE) == F_WRLCK);
}
