/* Ways to use the mapped file "large". Each adds what it read from disk to the file "disk". */
#include "filter.h"
#include "mappings.h"

static struct mapping map_large(void) { return map_file("large", PROT_READ, MAP_SHARED); }

__attribute__((destructor)) static void tell_disk_bytes(void) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    dprintf(open_file("disk", O_WRONLY | O_APPEND), "%ld\n", usage.ru_inblock * 512);
}

static void passes(struct mapping large, size_t start, int count) {
    while (count--) sweep(large.bytes, start, large.size);
}

static size_t random_page(size_t size) { return random() % (size / BLOCK) * BLOCK; }

SCENARIO(loop) { passes(map_large(), 0, atoi(arguments[0])); }

SCENARIO(populated_pass) { passes(map_file("large", PROT_READ, MAP_SHARED | MAP_POPULATE), 0, 1); }

SCENARIO(loop_that_fits) {
    passes(map_large(), 0, 2);
    expect_watcher(0);
}

/* A library that loads a model cuts both ends off, and a database grows its mapping. */
SCENARIO(loop_after_cutting_and_growing) {
    struct mapping large = map_large();
    CHECK(munmap(large.bytes + 4 * MIB, large.size - 4 * MIB) == 0);
    large.bytes = mremap(large.bytes, 4 * MIB, large.size, MREMAP_MAYMOVE);
    CHECK(large.bytes != MAP_FAILED && munmap(large.bytes, 3 * BLOCK) == 0);
    passes(large, 3 * BLOCK, 8);
}

/* Maps an eighth of the file, as a process for each volume would. */
SCENARIO(one_part) {
    struct stat status;
    int fd = open_file("large", O_RDONLY);
    CHECK(fstat(fd, &status) == 0);
    size_t size = status.st_size / 8, start = atoi(arguments[0]) * size;
    char *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, start);
    CHECK(bytes != MAP_FAILED);
    sweep(bytes - start, start, start + size);
}

SCENARIO(lookups) {
    struct mapping large = map_large();
    for (int count = 0; count < 6000; count++) check_page(large.bytes, random_page(large.size));
}

/* The first eighth is used at random all the time, and the rest in a loop. */
SCENARIO(hot_part_beside_a_loop) {
    struct mapping large = map_large();
    for (int pass = 0; pass < 6; pass++) {
        for (size_t start = large.size / 8; start < large.size; start += MIB) {
            sweep(large.bytes, start, start + MIB);
            for (int count = 0; count < 500; count++) check_page(large.bytes, random_page(large.size / 8));
        }
    }
}

/* What was worth keeping is not any more, and the new loop fits. */
SCENARIO(loop_that_narrows) {
    struct mapping large = map_large();
    passes(large, 0, 3);
    passes(large, large.size / 2, 20);
}

/* One half is mapped and the other is read. */
SCENARIO(loop_beside_reads) {
    static char buffer[MIB / 16];
    int fd = open_file("large", O_RDONLY);
    struct mapping large = map_large();
    for (int pass = 0; pass < 8; pass++) {
        sweep(large.bytes, 0, large.size / 2);
        for (size_t offset = large.size / 2; offset < large.size; offset += sizeof buffer)
            CHECK(pread(fd, buffer, sizeof buffer, offset) > 0 && has_pattern(buffer, 8, DATA, offset));
    }
}

/* The file "warm" is resident, and somebody else's. */
SCENARIO(loop_beside_a_warm_file) {
    struct mapping warm = map_file("warm", PROT_READ, MAP_SHARED), large = map_large();
    for (int pass = 0; pass < 6; pass++) passes(warm, 0, 1), passes(large, 0, 1);
}

/* Starts its arguments under a filter that refuses what Docker's does. */
SCENARIO(as_in_a_container) {
    int refused[] = {SYS_io_uring_setup, SYS_unshare, SYS_setns, SYS_process_madvise, SYS_ptrace};
    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++) filter(refused[i], FAIL_WITH(EPERM));
    filter(SYS_clone3, FAIL_WITH(ENOSYS));
    filter_if(SYS_clone, 0, BPF_JSET, CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWPID, FAIL_WITH(EPERM));
    CHECK(execv(arguments[0], arguments) == 0);
}

static void stamp(char *bytes, size_t size, long mark) {
    for (size_t offset = 0; offset < size; offset += BLOCK) *(long *)(bytes + offset) = mark ^ offset;
}

static void check_stamps(const char *bytes, size_t size, long mark) {
    for (size_t offset = 0; offset < size; offset += BLOCK)
        CHECK(*(const long *)(bytes + offset) == (long)(mark ^ offset));
}

/* Changes a private mapping in every way, also by calls that no hook sees, just behind a loop over it. */
SCENARIO(changes_beside_the_watcher) {
    enum { PIECE = 16 * BLOCK, PIECES = 12, READ_WRITE = PROT_READ | PROT_WRITE };
    struct mapping large = map_file("large", READ_WRITE, MAP_PRIVATE);
    struct { char *bytes; long mark; } changed[PIECES] = {};
    int fd = open_file("large", O_RDONLY), fixed = MAP_PRIVATE | MAP_FIXED;
    for (long step = 0, steps = large.size / MIB; step < 8 * steps; step++) {
        size_t start = step % steps * MIB;
        sweep(large.bytes, start, start + MIB);
        typeof(&changed[0]) piece = &changed[step % PIECES];
        if (piece->bytes) {
            check_stamps(piece->bytes, PIECE, piece->mark);
            CHECK(syscall(SYS_mmap, piece->bytes, PIECE, READ_WRITE, fixed, fd, piece->bytes - large.bytes) != -1);
        }
        char *bytes = piece->bytes = large.bytes + (step + steps - 3) % steps * MIB + random() % 16 * PIECE;
        int kind = random() % 5;
        if (kind == 0) CHECK(syscall(SYS_mmap, bytes, PIECE, READ_WRITE, fixed | MAP_ANONYMOUS, -1, 0) != -1);
        if (kind == 1) {
            void *fresh = mmap(NULL, PIECE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            CHECK(syscall(SYS_mremap, fresh, PIECE, PIECE, MREMAP_MAYMOVE | MREMAP_FIXED, bytes) != -1);
        }
        stamp(bytes, PIECE, piece->mark = random());
        if (kind == 2) CHECK(mprotect(bytes, PIECE, PROT_READ) == 0);
        if (kind == 3) mlock(bytes, PIECE);
    }
    expect_watcher(1);
    /* The same through libc, into a hole that must stay free meanwhile. */
    for (size_t end = large.size - 16 * MIB; end > large.size - 24 * MIB; end -= MIB) {
        char *bytes = large.bytes + end - MIB;
        CHECK(munmap(bytes, MIB) == 0);
        sweep(large.bytes, 0, 4 * MIB);
        CHECK(mmap(bytes, MIB, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == bytes);
        stamp(bytes, MIB, end);
    }
    for (size_t end = large.size - 16 * MIB; end > large.size - 24 * MIB; end -= MIB)
        check_stamps(large.bytes + end - MIB, MIB, end);
}

SCENARIO(file_that_shrinks) {
    struct mapping large = map_large();
    passes(large, 0, 3);
    CHECK(truncate("large", large.size -= 8 * MIB) == 0);
    passes(large, 0, 3);
    expect_watcher(1);
}
