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

static void read_files(char **paths) {
    static char bytes[64 << 10];
    for (; *paths; paths++) {
        int fd = open_file(*paths, O_RDONLY);
        while (read(fd, bytes, sizeof bytes) > 0) {}
        close(fd);
    }
}

static void allocate(int mebibytes, int pause_us) {
    while (mebibytes-- > 0) {
        char *memory = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(memory != MAP_FAILED);
        KEEP(memset(memory, 1, MIB));
        if (pause_us) usleep(pause_us);
    }
}

/* The arguments are the MiB to take, the microseconds between two of them, and the files. */
SCENARIO(read_then_allocate) {
    read_files(arguments + 2);
    allocate(atoi(arguments[0]), atoi(arguments[1]));
}

/* The arguments are the MiB to take, and the files. */
SCENARIO(allocate_then_read) {
    allocate(atoi(arguments[0]), 0);
    read_files(arguments + 1);
}

static void show_disk_bytes(void) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    SAY("%ld\n", usage.ru_inblock * 512);
}

/* The arguments are the files. Prints the kernel's count of bytes from disk. */
SCENARIO(read_in_order) {
    read_files(arguments);
    show_disk_bytes();
}

/* The arguments are the file, and how many blocks of it to read. Prints the same. */
SCENARIO(read_at_random) {
    char bytes[BLOCK];
    int fd = open_file(arguments[0], O_RDONLY);
    long blocks = lseek(fd, 0, SEEK_END) / BLOCK;
    for (long left = atol(arguments[1]); left > 0; left--)
        CHECK(pread(fd, bytes, BLOCK, random() % blocks * BLOCK) == BLOCK);
    show_disk_bytes();
}
