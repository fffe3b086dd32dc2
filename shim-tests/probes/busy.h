/* Readers that keep hitting and missing: "large" is larger than the cache of their tests. */
#pragma once
#include "check.h"

enum { LARGE = 2, LARGE_BLOCKS = 2048, READERS = 3 };

static atomic_int should_stop, busy_reads;

/* Every other read is of a few blocks that stay cached. */
static inline void read_somewhere(int large, unsigned *seed) {
    check_block(large, LARGE, rand_r(seed) % LARGE_BLOCKS);
    check_block(large, LARGE, rand_r(seed) % 8);
    busy_reads++;
}

static inline void *read_until_stopped(void *index) {
    int large = open_file("large", O_RDONLY);
    unsigned seed = (long)index;
    while (!should_stop || busy_reads < 200) read_somewhere(large, &seed);
    close(large);
    return NULL;
}

static inline void beside_readers(void (*work)(void)) {
    pthread_t readers[READERS];
    for (long i = 0; i < READERS; i++) readers[i] = start_thread(read_until_stopped, (void *)i);
    while (busy_reads < 20) usleep(1000);
    work();
    should_stop = 1;
    for (int i = 0; i < READERS; i++) join_thread(readers[i]);
}

/* Calls `handler` every so many microseconds; 0 stops it. */
static inline void every(int microseconds, void (*handler)(int)) {
    struct timeval period = {0, microseconds};
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = handler}, NULL) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){period, period}, NULL) == 0);
}
