/* What the micro-benchmarks share: clocks, a checksum, and the line that bench.sh reads. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

static inline void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "%s: failed: %s (errno %d)\n", program_invocation_short_name, what, errno);
        exit(1);
    }
}

static inline uint64_t number(const char *text)
{
    char *end;
    uint64_t value = strtoull(text, &end, 10);
    require(*text && !*end, text);
    return value;
}

static inline double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static inline double user_seconds(void)
{
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_utime.tv_sec + usage.ru_utime.tv_usec / 1e6;
}

/* Both ends of a read: enough to catch a wrong block, and too little to show in the time. */
static inline uint64_t fold(uint64_t checksum, const char *bytes, size_t length)
{
    uint64_t first, last;
    memcpy(&first, bytes, 8);
    memcpy(&last, bytes + length - 8, 8);
    return (checksum * 31 + first) * 31 + last;
}

static inline void print_result(double wall, double user, uint64_t operations, uint64_t checksum)
{
    printf("{\"ns\":%.2f,\"user_ns\":%.2f,\"checksum\":%" PRIu64 "}\n", wall * 1e9 / operations,
           user * 1e9 / operations, checksum);
}
