/* Unusual and wrong arguments. */
#include "probe.h"

static _Alignas(BLOCK) char bytes[2 * SIZE];

static void show_mode(int fd) {
    struct stat status;
    CHECK(fstat(fd, &status) == 0);
    SAY("mode %o\n", status.st_mode);
}

SCENARIO(open_passes_its_mode_on) {
    umask(0);
    scan_data();
    show_mode(open(".", O_TMPFILE | O_RDWR, 0641));
    show_mode(openat(AT_FDCWD, ".", O_TMPFILE | O_RDWR, 0614));
    show_mode(open64("created", O_CREAT | O_RDWR, 0461));
    show_mode(creat("also created", 0416));
    SHOW(open("missing", O_RDONLY));
    SHOW(open("data", O_CREAT | O_EXCL, 0600));
    scan_data();
}

SCENARIO(a_file_without_a_name_is_served) {
    int fd = open_file("data", O_RDONLY);
    CHECK(link("data", "second name") == 0 && unlink("data") == 0);
    await_settling();
    scan(fd, DATA);
    scan(fd, DATA);
    CHECK(unlink("second name") == 0);
    scan(fd, DATA);
}

SCENARIO(any_offset_length_and_alignment_works) {
    int fd = open_file("data", O_RDONLY);
    srand(1);
    for (int round = 0; round < 400; round++) {
        char *buffer = bytes + rand() % BLOCK;
        size_t length = rand() % (2 << rand() % 18);
        off_t offset = rand() % (SIZE + BLOCK);
        memset(bytes, 0x55, sizeof bytes);
        long got = SHOW(pread(fd, buffer, length, offset));
        CHECK(has_pattern(buffer, got, DATA, offset));
        /* Nothing is written beside the result, not even into the rest of the buffer. */
        for (char *byte = bytes; byte < buffer; byte++) CHECK(*byte == 0x55);
        for (char *byte = buffer + got; byte < buffer + length + BLOCK; byte++)
            CHECK(*byte == 0x55);
    }
}

SCENARIO(reads_stop_at_an_end_inside_a_block) {
    int fd = open_file("data", O_RDWR);
    CHECK(ftruncate(fd, SIZE - 1000) == 0);
    evict(fd);
    await_settling();
    for (int pass = 0; pass < 2; pass++) {
        int reader = open_file("data", O_RDONLY);
        for (int step = 0; step < 5; step++) {
            SHOW_READ(bytes, read(reader, bytes, 100000));
            SHOW(syscall(SYS_lseek, reader, 0, SEEK_CUR));
        }
        for (int back = 1002; back > 997; back--)
            SHOW_READ(bytes, pread(reader, bytes, 10, SIZE - back));
        SHOW(lseek(reader, 2 * SIZE, SEEK_SET));
        SHOW(read(reader, bytes, 10));
        SHOW(lseek(reader, 0, SEEK_CUR));
    }
}

SCENARIO(holes_and_offsets_past_4_gib_are_served) {
    int fd = open_file("sparse", O_CREAT | O_RDWR);
    off_t far = 1L << 32;
    CHECK(pwrite(fd, "near", 4, 10) == 4 && pwrite(fd, "far", 3, far + 10) == 3);
    CHECK(pwrite(fd, "end", 3, 25 * far) == 3);
    evict(fd);
    await_settling();
    for (int pass = 0; pass < 2; pass++) {
        off_t offsets[] = {0, far - 5000, far / 2, 2 * far, 25 * far - 5000};
        for (int i = 0; i < 5; i++) {
            SHOW_READ(bytes, pread(fd, bytes, 3 * BLOCK, offsets[i]));
            SHOW(lseek(fd, offsets[i], SEEK_SET));
            SHOW_READ(bytes, read(fd, bytes, 3 * BLOCK));
        }
    }
    SHOW(lseek(fd, 2 * BLOCK, SEEK_DATA));
    SHOW(lseek(fd, 0, SEEK_HOLE));
}

SCENARIO(wrong_arguments_get_the_kernels_errors) {
    int fd = open_cached(O_RDONLY);
    /* Hidden from the compiler, which would warn. */
    char *volatile null = NULL;
    volatile size_t huge = SIZE_MAX;
    volatile int negative = -1;
    static struct iovec parts[IOV_MAX + 1] = {{bytes, 10}};
    SHOW(read(fd, bytes, 0));
    SHOW(read(fd, null, 0));
    SHOW(read(fd, null, 10));
    SHOW(read(fd, bytes, huge));
    SHOW(pread(fd, null, 10, 0));
    SHOW(pread(fd, bytes, huge, 0));
    SHOW(pread(fd, bytes, 0, -1));
    SHOW(pread(fd, bytes, 10, -1));
    SHOW(pread(fd, bytes, 10, LONG_MIN));
    SHOW(pread(fd, bytes, 10, LONG_MAX - 5));
    SHOW(pread(fd, bytes, 10, LONG_MAX - 50));
    SHOW(readv(fd, parts, 0));
    SHOW(readv(fd, parts, negative));
    SHOW(readv(fd, parts, IOV_MAX + 1));
    SHOW(readv(fd, (struct iovec *)null, 1));
    SHOW(readv(open_file("/dev/zero", O_RDONLY), (struct iovec *)((char *)null + 4096), 1));
    SHOW(readv(fd, (struct iovec[]){{null, 10}}, 1));
    SHOW(readv(fd, (struct iovec[]){{bytes, 10}, {null, 10}}, 2));
    SHOW(readv(fd, (struct iovec[]){{bytes, 10}, {bytes, huge}}, 2));
    SHOW(preadv(fd, parts, 1, -1));
    SHOW(preadv2(fd, parts, 1, -2, 0));
    SHOW(preadv2(fd, parts, 1, 0, 1 << 30));
    SHOW(lseek(fd, -1, SEEK_SET));
    SHOW(lseek(fd, 0, 99));
    SHOW(lseek(fd, 0, SEEK_CUR));
    SHOW(read(-1, bytes, 10));
    SHOW(read(INT_MAX, bytes, 10));
    SHOW(close(-1));
    SHOW(open(null, O_RDONLY));
    scan(fd, DATA);
}

SCENARIO(descriptors_that_cannot_read_get_no_cached_bytes) {
    int fd = open_cached(O_RDONLY);
    int modes[] = {O_WRONLY, O_WRONLY | O_APPEND, O_PATH, O_ACCMODE};
    for (int i = 0; i < 4; i++) {
        int blind = open_file("data", modes[i]);
        SHOW(read(blind, bytes, 10));
        SHOW(pread(blind, bytes, 10, 0));
        SHOW(readv(blind, (struct iovec[]){{bytes, 10}}, 1));
        SHOW(dup2(blind, fd));
        SHOW(pread(fd, bytes, 10, 0));
        close(blind);
        close(fd);
        fd = open_cached(O_RDONLY);
    }
    SHOW(read(open_file(".", O_RDONLY), bytes, 10));
}

SCENARIO(a_programs_own_o_direct_keeps_its_rules) {
    int fd = open_cached(O_RDONLY), direct = open_file("data", O_RDONLY | O_DIRECT);
    scan(fd, DATA);
    SHOW(fcntl(fd, F_GETFL));
    SHOW_READ(bytes, pread(direct, bytes, BLOCK, BLOCK));
    SHOW_READ(bytes, pread(direct, bytes, 100, 1));
    SHOW(fcntl(fd, F_SETFL, O_DIRECT));
    SHOW_READ(bytes, pread(fd, bytes, 100, 1));
    SHOW(fcntl(fd, F_SETFL, 0));
    SHOW_READ(bytes, pread(fd, bytes, 100, 1));
}
