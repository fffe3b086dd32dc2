/* One call site loops over "loop" while another scans "scan", both through one helper. */
#include "probe.h"

enum { LOOP_BLOCKS = 256, ROUNDS = 10, SCANNED_PER_ROUND = 1024 };

__attribute__((noinline)) static void read_block(int fd, off_t block) {
    char bytes[BLOCK];
    CHECK(pread(fd, bytes, BLOCK, block * BLOCK) == BLOCK);
    CHECK(has_pattern(bytes, 64, DATA, block * BLOCK));
}

SCENARIO(loop_and_scan) {
    int loop = open_file("loop", O_RDONLY), fresh = open_file("scan", O_RDONLY);
    for (int round = 0; round < ROUNDS; round++) {
        for (int block = 0; block < LOOP_BLOCKS; block++) read_block(loop, block);
        for (int block = 0; block < SCANNED_PER_ROUND; block++)
            read_block(fresh, round * SCANNED_PER_ROUND + block);
    }
}
