/* Jobs that need memory which the cache has. */
#include "probe.h"

enum { MIB = 1 << 20 };

SCENARIO(fill_the_cache) {
    static char bytes[MIB];
    int fd = open_file("large", O_RDONLY);
    while (read(fd, bytes, MIB) > 0) {}
}

/* The arguments are the final size in MiB, the file, and how many blocks to read per MiB. */
SCENARIO(grow) {
    int fd = open_file(arguments[1], O_RDONLY);
    long blocks = lseek(fd, 0, SEEK_END) / BLOCK, next = 0;
    for (int size = 0; size < atoi(arguments[0]); size++) {
        char *memory = malloc(MIB);
        CHECK(memory);
        KEEP(memset(memory, 1, MIB));
        for (int reads = atoi(arguments[2]); reads > 0; reads--) check_block(fd, DATA, next++ % blocks);
    }
}

/* A job whose mapped pages matter far more than its reads. Backwards, as code does not run in order. */
SCENARIO(walk_a_mapping) {
    int mapped = open_file("mapped", O_RDONLY), fd = open_file("data", O_RDONLY);
    off_t size = lseek(mapped, 0, SEEK_END);
    volatile uint8_t *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, mapped, 0);
    CHECK(bytes != MAP_FAILED);
    for (int pass = 0; pass < 6; pass++) {
        for (off_t at = size - BLOCK; at >= 0; at -= BLOCK) {
            CHECK(bytes[at] == pattern_at(OTHER, at));
            if (at % MIB == 0) {
                check_block(fd, DATA, at / MIB % 2);
                usleep(500);
            }
        }
    }
}
