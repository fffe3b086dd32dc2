/* For probes of several processes. What is called "raw" goes past the preload. */
#pragma once
#include "probe.h"

#include <sys/socket.h>
#include <time.h>

static inline int is(const char *word, const char *other) { return strcmp(word, other) == 0; }

static inline uint64_t mix(uint64_t value) {
    value = (value ^ value >> 31) * 0x9e3779b97f4a7c15;
    value = (value ^ value >> 29) * 0xbf58476d1ce4e5b9;
    return value ^ value >> 32;
}

static uint64_t random_state;

static inline uint64_t below(uint64_t limit) { return mix(++random_state) % limit; }

static inline long now_us(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

static inline void evict_raw(int fd) {
    CHECK(syscall(SYS_fdatasync, fd) == 0);
    CHECK(syscall(SYS_fadvise64, fd, 0L, 0L, POSIX_FADV_DONTNEED) == 0);
}

static inline void *sleep_for_ever(void *unused) {
    for (;;) pause();
    return unused;
}

/* Another scenario of this probe, which takes orders on its stdin and answers there. */
struct peer {
    pid_t pid;
    int socket;
};

static inline struct peer start_peer(const char *scenario, int is_outsider) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0);
    pid_t pid = fork();
    if (pid == 0) {
        if (is_outsider) unsetenv("LD_PRELOAD");
        CHECK(dup2(ends[1], 0) == 0);
        exec_scenario(scenario);
    }
    CHECK(pid > 0 && close(ends[1]) == 0);
    return (struct peer){pid, ends[0]};
}

static inline void tell(int socket, long word) {
    CHECK(send(socket, &word, sizeof word, MSG_NOSIGNAL) == sizeof word);
}

/* -1 once the other side has gone. */
static inline long hear(int socket) {
    long word;
    return recv(socket, &word, sizeof word, 0) == sizeof word ? word : -1;
}

static inline long order(struct peer peer, long word) {
    tell(peer.socket, word);
    long answer = hear(peer.socket);
    CHECK(answer >= 0);
    return answer;
}

static inline void dismiss(struct peer peer) {
    CHECK(close(peer.socket) == 0 && status_of(peer.pid) == 0);
}
