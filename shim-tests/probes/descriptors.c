/* Descriptor numbers belong to the program. */
#include "probe.h"

static char bytes[BLOCK];

SCENARIO(open_gives_the_lowest_free_number) {
    scan(open_cached(O_RDONLY), DATA);
    show_descriptors();
    SHOW(open("other", O_RDONLY));
    close(0);
    scan(4, OTHER);
    CHECK(open("data", O_RDONLY) == 0);
    scan(0, DATA);
    show_descriptors();
}

SCENARIO(dup2_may_take_any_number) {
    int fd = open_cached(O_RDONLY), other = open_file("other", O_RDONLY);
    for (int target = other + 1; target < 1000; target++) CHECK(dup2(other, target) == target);
    scan(999, OTHER);
    scan(fd, DATA);
    for (int target = other; target < 1000; target++) check_block(target, OTHER, target % PASS);
}

SCENARIO(every_kind_of_duplicate_is_served) {
    int fd = open_cached(O_RDONLY);
    int copies[] = {dup(fd), dup2(fd, 20), dup3(fd, 21, O_CLOEXEC), fcntl(fd, F_DUPFD, 30),
                    fcntl64(fd, F_DUPFD_CLOEXEC, 40)};
    SHOW(dup2(fd, fd));
    SHOW(dup3(fd, fd, 0));
    SHOW(dup2(99, 20));
    close(fd);
    for (int i = 0; i < 5; i++) {
        scan(copies[i], DATA);
        SHOW(fcntl(copies[i], F_GETFD));
    }
}

/* After `release`, the number of a cached file goes to a pipe, a write-only file and another. */
#define REUSE(name, release) \
    SCENARIO(name) { \
        int fd = open_cached(O_RDONLY), ends[2]; \
        scan(fd, DATA); \
        release; \
        SHOW(read(fd, bytes, 10)); \
        CHECK(pipe(ends) == 0 && ends[0] == fd && write(ends[1], "piped", 5) == 5); \
        SHOW_READ(bytes, read(fd, bytes, 10)); \
        SHOW(pread(fd, bytes, 10, 0)); \
        close(ends[0]), close(ends[1]); \
        CHECK(open_cached(O_RDONLY) == fd); \
        release; \
        CHECK(open("data", O_WRONLY) == fd); \
        SHOW(pread(fd, bytes, 10, 0)); \
        close(fd); \
        CHECK(open_cached(O_RDONLY) == fd); \
        release; \
        CHECK(fileno(fopen("other", "r")) == fd); \
        scan(fd, OTHER); \
    }

REUSE(close_frees_the_number, close(fd))
REUSE(closefrom_frees_the_number, closefrom(3))
REUSE(close_range_frees_the_number, close_range(3, ~0U, 0))
REUSE(fclose_frees_the_number, fclose(fdopen(fd, "r")))
REUSE(a_raw_close_frees_the_number, syscall(SYS_close, fd))

SCENARIO(close_range_may_only_mark_descriptors) {
    int fd = open_cached(O_RDONLY);
    SHOW(close_range(3, ~0U, CLOSE_RANGE_CLOEXEC));
    SHOW(close_range(9, 3, 0));
    scan(fd, DATA);
}

SCENARIO(freopen_changes_the_file_behind_a_number) {
    FILE *stream = fopen("data", "r");
    int fd = fileno(stream);
    scan(fd, DATA);
    scan(fd, DATA);
    CHECK(freopen("other", "r", stream) && fileno(stream) == fd);
    SHOW_READ(bytes, fread(bytes, 1, 100, stream));
    CHECK(freopen("data", "r", stream));
    scan(fd, DATA);
    CHECK(freopen("data", "a", stream));
    SHOW(pread(fd, bytes, 10, 0));
}

SCENARIO(a_stream_opened_for_writing_gets_no_cached_bytes) {
    FILE *stream = fopen("data", "r");
    int fd = fileno(stream);
    scan(fd, DATA);
    scan(fd, DATA);
    fclose(stream);
    CHECK(fileno(fopen("data", "a")) == fd);
    SHOW(pread(fd, bytes, 10, 0));
}

SCENARIO(read_at_the_highest_number) {
    struct rlimit limit;
    struct rusage usage;
    int fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    /* The kernel's own table for a billion descriptors would take 8 GB. */
    int highest = (limit.rlim_cur < 1 << 21 ? limit.rlim_cur : 1 << 21) - 1;
    CHECK(dup2(fd, highest) == highest);
    scan(highest, DATA);
    closefrom(3);
    SHOW(read(highest, bytes, 10));
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0 && usage.ru_minflt < 5000);
}

/* A billion, or as near as this machine allows. */
SCENARIO(the_highest_limit_on_descriptors_costs_nothing) {
    for (rlim_t count = 1 << 30; setrlimit(RLIMIT_NOFILE, &(struct rlimit){count, count}) != 0;)
        count /= 2;
    exec_scenario("read_at_the_highest_number");
}

SCENARIO(reads_work_with_no_descriptor_to_spare) {
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
    int fd = open_cached(O_RDONLY), last = -1;
    for (int next; (next = open("other", O_RDONLY)) >= 0;) last = next;
    CHECK(last == 63 && errno == EMFILE);
    scan(last, OTHER);
    scan(last, OTHER);
    scan(fd, DATA);
    close(last);
}

SCENARIO(the_first_read_may_find_no_descriptor_to_spare) {
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}) == 0);
    while (open("data", O_RDONLY) >= 0) {}
    scan(63, DATA);
    closefrom(3);
    usleep(TICK);
    scan_data();
    scan_data();
}
