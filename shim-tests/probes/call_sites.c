/* Two named call sites for `pcc explain` and `pcc profile`: a scan, and a loop between its parts. */
#include "probe.h"

enum { LOOP_BLOCKS = 512, ROUNDS = 3, SCANNED_PER_ROUND = 1280 };

static inline __attribute__((always_inline)) void read_block(int fd, off_t block) {
    char bytes[BLOCK];
    CHECK(pread(fd, bytes, BLOCK, block * BLOCK) == BLOCK);
    CHECK(has_pattern(bytes, 64, DATA, block * BLOCK));
}

__attribute__((noipa)) static void scan_new_data(int fd, int first) {
    for (int block = 0; block < SCANNED_PER_ROUND; block++) read_block(fd, first + block);
}

__attribute__((noipa)) static void reread_table(int fd, int blocks) {
    for (int block = 0; block < blocks; block++) read_block(fd, block);
}

SCENARIO(job) {
    int loop = open_file("loop", O_RDONLY), fresh = open_file("scan", O_RDONLY);
    /* An unrolled loop would have a call site for each round. */
    for (volatile int round = 0; round < ROUNDS; round++) {
        scan_new_data(fresh, round * SCANNED_PER_ROUND);
        reread_table(loop, LOOP_BLOCKS);
    }
}
