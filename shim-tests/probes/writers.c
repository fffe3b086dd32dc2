/* Every way of changing a file that is cached. */
#include "probe.h"

#include <sys/sendfile.h>

static char bytes[SIZE];
static int fd;

static void cache_data(void) {
    fd = open_cached(O_RDWR);
    scan(fd, DATA);
}

static void look_at_once(void) {
    show_contents(fd);
    evict(fd);
    show_contents(fd);
    evict(fd);
}

/* Reads the changed file at once, and again when it can be cached. */
static void look(void) {
    look_at_once();
    await_settling();
    show_contents(fd);
    show_contents(fd);
}

#define WRITER(name, ...) \
    SCENARIO(name) { \
        cache_data(); \
        int other = open_file("other", O_RDONLY); \
        __VA_ARGS__; \
        close(other); \
        look(); \
    }

static void write_by_stdio(void) {
    FILE *stream = fopen("data", "r+");
    CHECK(fputs("stdio", stream) >= 0 && fclose(stream) == 0);
}

static void write_by_splice(void) {
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "spliced", 7) == 7);
    SHOW(splice(ends[0], NULL, fd, &(off_t){5000}, 7, 0));
}

static void write_directly(void) {
    static _Alignas(BLOCK) char block[BLOCK] = "direct";
    SHOW(pwrite(open_file("data", O_WRONLY | O_DIRECT), block, BLOCK, BLOCK));
}

enum { PUNCH = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE };

WRITER(write_is_seen, SHOW(write(fd, "new", 3)))
WRITER(pwrite_is_seen, SHOW(pwrite(fd, "new", 3, BLOCK - 1)))
WRITER(pwritev_is_seen, SHOW(pwritev(fd, (struct iovec[]){{"n", 1}, {"ew", 2}}, 2, 9000)))
WRITER(a_raw_write_is_seen, SHOW(syscall(SYS_pwrite64, fd, "new", 3, 9000)))
WRITER(a_direct_write_is_seen, write_directly())
WRITER(a_write_through_stdio_is_seen, write_by_stdio())
WRITER(a_write_past_the_end_is_seen, SHOW(pwrite(fd, "new", 3, SIZE + 9000)))
WRITER(shrinking_is_seen, SHOW(ftruncate(fd, 5000)))
WRITER(shrinking_and_growing_back_is_seen, SHOW(truncate("data", 5000) + truncate("data", SIZE)))
WRITER(opening_with_o_trunc_is_seen, SHOW(pwrite(creat("data", 0600), "x", 1, SIZE - 1)))
WRITER(a_punched_hole_is_seen, SHOW(fallocate(fd, PUNCH, 5000, 20000)))
WRITER(a_collapsed_range_is_seen, SHOW(fallocate(fd, FALLOC_FL_COLLAPSE_RANGE, BLOCK, BLOCK)))
WRITER(allocated_space_is_seen, SHOW(posix_fallocate(fd, SIZE, 9000)))
WRITER(copy_file_range_is_seen, SHOW(copy_file_range(other, NULL, fd, NULL, 20000, 0)))
WRITER(sendfile_is_seen, SHOW(sendfile(fd, other, NULL, 20000)))
WRITER(splice_is_seen, write_by_splice())

SCENARIO(a_renamed_file_takes_the_name_but_not_the_descriptor) {
    cache_data();
    CHECK(rename("other", "data") == 0);
    scan(open_file("data", O_RDONLY), OTHER);
    scan(fd, DATA);
}

SCENARIO(rewrite_and_restore_mtime) {
    struct stat before;
    char byte;
    fd = open_file("data", O_RDWR);
    CHECK(fstat(fd, &before) == 0 && pread(fd, &byte, 1, 5000) == 1);
    byte++;
    CHECK(pwrite(fd, &byte, 1, 5000) == 1);
    CHECK(futimens(fd, (struct timespec[]){before.st_atim, before.st_mtim}) == 0);
}

SCENARIO(an_outsiders_rewrite_is_seen_though_size_and_mtime_stay) {
    cache_data();
    for (int round = 0; round < 10; round++) {
        run_outsider("rewrite_and_restore_mtime");
        round % 5 == 4 ? look() : look_at_once();
    }
}

SCENARIO(rewrites_within_one_tick_are_seen) {
    cache_data();
    for (int round = 0; round < 300; round++) {
        int seen;
        CHECK(syscall(SYS_pwrite64, fd, &round, sizeof round, 5000) == sizeof round);
        if (round % 10 == 0) evict(fd);
        CHECK(pread(fd, &seen, sizeof seen, 5000) == sizeof seen && seen == round);
    }
}

/* Only the first store into a clean page moves the file's ctime. */
SCENARIO(stores_through_a_mapping_are_seen) {
    cache_data();
    char *map = (char *)syscall(SYS_mmap, NULL, SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    for (int round = 0; round < 6; round++) {
        map[5000]++;
        if (round % 3 == 1) await_settling();
        show_contents(fd);
        map[5000]++;
        show_contents(fd);
        if (round == 2) CHECK(msync(map, SIZE, MS_SYNC) == 0);
    }
}

SCENARIO(a_new_file_with_an_old_inode_number_has_its_own_bytes) {
    cache_data();
    for (int round = 0; round < 10; round++) {
        CHECK(close(fd) == 0 && unlink("data") == 0);
        fd = open_file("data", O_CREAT | O_RDWR);
        memset(bytes, round, SIZE);
        CHECK(write(fd, bytes, SIZE) == SIZE);
        round % 5 == 4 ? look() : look_at_once();
    }
}

/* On overlayfs the write moves the file to another layer. */
SCENARIO(a_write_after_a_read_only_open_is_seen) {
    int other = open_file("other", O_RDONLY);
    scan(other, OTHER);
    scan(other, OTHER);
    fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    SHOW(pwrite(open_file("data", O_WRONLY), "new", 3, 5000));
    look();
}
