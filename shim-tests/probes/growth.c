/* A job that takes more and more memory. */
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
