/* What probes use to read files and to say what they saw. */
#pragma once
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

/* The files "data" and "other" have SIZE bytes, in the patterns DATA and OTHER. */
enum { BLOCK = 4096, PASS = 64, SIZE = PASS * BLOCK };
enum { DATA, OTHER };
/* What the library has given up on, it tries again within so many microseconds. */
enum { TICK = 12000 };
/* It keeps nothing of a file that has not been unchanged this long. */
enum { SETTLING_US = 1020000 };

/* Unbuffered, so that a fork or an _exit neither repeats nor loses it. */
#define SAY(...) dprintf(1, __VA_ARGS__)

#define CHECK(condition) \
    do { \
        if (!(condition)) { \
            SAY("%s:%d: failed: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            _exit(1); \
        } \
    } while (0)

/* Prints a call's result and errno. A call that succeeds must leave errno alone too. */
#define SHOW(call) \
    ({ \
        errno = EDOM; \
        long result_ = (long)(call); \
        int errno_ = errno; \
        SAY("%s = %ld, errno %d\n", #call, result_, errno_); \
        result_; \
    })

/* Also prints a hash of the bytes that the call put in `buffer`. */
#define SHOW_READ(buffer, call) \
    do { \
        long length_ = SHOW(call); \
        if (length_ > 0) SAY("  bytes %016lx\n", hash_of(buffer, length_)); \
    } while (0)

/* Keeps a frame or a value from being optimised away. */
#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")

static inline uint64_t hash_of(const void *bytes, size_t length) {
    uint64_t hash = length;
    for (size_t i = 0; i < length; i++) hash = hash * 1000003 + ((const uint8_t *)bytes)[i];
    return hash;
}

static inline uint8_t pattern_at(uint64_t seed, uint64_t offset) {
    return (offset / 8 + 1 + (seed << 40)) * 0x9e3779b97f4a7c15 >> offset % 8 * 8;
}

static inline int has_pattern(const void *bytes, size_t length, uint64_t seed, uint64_t offset) {
    for (size_t i = 0; i < length; i++)
        if (((const uint8_t *)bytes)[i] != pattern_at(seed, offset + i)) return 0;
    return 1;
}

static inline int open_file(const char *path, int flags) {
    int fd = open(path, flags, 0600);
    CHECK(fd >= 0);
    return fd;
}

static inline void check_block(int fd, int seed, off_t block) {
    char bytes[BLOCK];
    CHECK(pread(fd, bytes, BLOCK, block * BLOCK) == BLOCK);
    CHECK(has_pattern(bytes, BLOCK, seed, block * BLOCK));
}

/* One pass, which leaves the file offset alone. */
static inline void scan(int fd, int seed) {
    for (int block = 0; block < PASS; block++) check_block(fd, seed, block);
}

/* One pass over "data" through a descriptor of its own. */
static inline void scan_data(void) {
    int fd = open_file("data", O_RDONLY);
    scan(fd, DATA);
    CHECK(close(fd) == 0);
}

/* Opens "data" and makes a pass, so that later reads can hit. */
static inline int open_cached(int flags) {
    int fd = open_file("data", flags);
    scan(fd, DATA);
    return fd;
}

static inline long bytes_read_by_kernel(void) {
    char text[64] = "";
    int fd = syscall(SYS_open, "/proc/thread-self/io", O_RDONLY);
    CHECK(syscall(SYS_read, fd, text, sizeof text - 1) > 0 && syscall(SYS_close, fd) == 0);
    return atol(text + strlen("rchar:"));
}

static inline int is_preloaded(void) { return strstr(getenv("LD_PRELOAD") ?: "", "libpcc") != NULL; }

/* Lets changed files become old enough to be cached. A plain run need not wait. */
static inline void await_settling(void) {
    if (is_preloaded()) usleep(SETTLING_US);
}

/* A pass that, under the preload, the kernel has next to no part in. For where the report's
 * totals cannot tell. */
static inline void scan_from_cache(int fd, int seed) {
    long before = bytes_read_by_kernel();
    scan(fd, seed);
    if (is_preloaded()) CHECK(bytes_read_by_kernel() - before < SIZE / 4);
}

/* Prints a hash of the whole file as it is now. */
static inline void show_contents(int fd) {
    char bytes[BLOCK];
    uint64_t hash = 0;
    off_t size = 0;
    for (ssize_t length; (length = pread(fd, bytes, BLOCK, size)) != 0; size += length) {
        CHECK(length > 0);
        hash = hash * 31 + hash_of(bytes, length);
    }
    SAY("%ld bytes, %016lx\n", size, hash);
}

static inline void evict(int fd) {
    CHECK(fdatasync(fd) == 0);
    CHECK(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
}

/* Prints which descriptors are open. */
static inline void show_descriptors(void) {
    for (int fd = 0; fd < 1100; fd++)
        if (syscall(SYS_fcntl, fd, F_GETFD) >= 0) SAY("%d ", fd);
    SAY("are open\n");
}

static inline int status_of(pid_t child) {
    int status;
    CHECK(child > 0);
    while (waitpid(child, &status, 0) < 0) CHECK(errno == EINTR);
    return status;
}

/* Runs the statements in a forked child, and gives its wait status. */
#define IN_CHILD(...) \
    ({ \
        pid_t child_ = fork(); \
        if (child_ == 0) { \
            __VA_ARGS__; \
            _exit(0); \
        } \
        status_of(child_); \
    })

static inline pthread_t start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static inline void *join_thread(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}
