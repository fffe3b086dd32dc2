/* What `open` coherence keeps and sees, and what becomes of deleted files and deleted caches. */
#include "peers.h"

#include <sys/file.h>

SCENARIO(write_one_block) { CHECK(pwrite(open_file("data", O_WRONLY), "new", 3, 5000) == 3); }

SCENARIO(show_data) { show_contents(open_file("data", O_RDONLY)); }

SCENARIO(another_process_s_write_is_seen_at_once) {
    int fd = open_cached(O_RDONLY);
    CHECK(IN_CHILD(exec_scenario("write_one_block")) == 0);
    show_contents(fd);
}

#define OUTSIDE_WRITE(name, ...) \
    SCENARIO(name) { \
        int fd = open_cached(O_RDONLY); \
        scan(fd, DATA); \
        run_outsider("write_one_block"); \
        __VA_ARGS__; \
        show_contents(fd); \
    }

OUTSIDE_WRITE(an_outside_write_is_seen_at_the_next_open, fd = open_file("data", O_RDONLY))
OUTSIDE_WRITE(an_outside_write_is_seen_at_the_next_flock, SHOW(flock(fd, LOCK_SH)))
OUTSIDE_WRITE(an_outside_write_is_seen_at_the_next_posix_lock,
              SHOW(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_RDLCK})))
OUTSIDE_WRITE(an_outside_write_is_seen_at_a_read_past_the_end, SHOW(pread(fd, &(char){0}, 1, SIZE)))

SCENARIO(writer) {
    int fd = open_cached(O_RDWR);
    for (long word = 0; word >= 0; word = hear(0)) {
        CHECK(pwrite(fd, &word, sizeof word, 5000) == sizeof word);
        tell(0, 0);
    }
}

/* The argument is a shell command that removes the cache. */
SCENARIO(read_and_write_across_removals) {
    int fd = open_file("data", O_RDONLY), other = open_file("other", O_RDONLY);
    struct peer peer = start_peer("writer", 0);
    CHECK(hear(peer.socket) == 0);
    for (long round = 1, seen; round <= 30; round++) {
        if (round % 3 == 0) CHECK(IN_CHILD(unsetenv("LD_PRELOAD"), _exit(!!system(arguments[0]))) == 0);
        order(peer, round);
        CHECK(pread(fd, &seen, sizeof seen, 5000) == sizeof seen && seen == round);
        scan(other, OTHER);
    }
    dismiss(peer);
    usleep(10 * TICK);
    scan(other, OTHER);
    scan_from_cache(other, OTHER);
}
