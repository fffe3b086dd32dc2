/* What the segment costs a program that limits or locks its memory, or fills the segment's folder. */
#include "peers.h"

#include <sys/resource.h>

enum { MIB = 1 << 20 };

static void read_large(int fd, long bytes) {
    static char got[MIB], truth[MIB];
    for (long at = 0; at < bytes; at += MIB) {
        CHECK(pread(fd, got, MIB, at) == MIB && syscall(SYS_pread64, fd, truth, MIB, at) == MIB);
        CHECK(memcmp(got, truth, MIB) == 0);
    }
}

SCENARIO(fill) { read_large(open_file("large", O_RDONLY), 48 * MIB); }

/* Under the limit an eighth is the segment's, which is less than the file. */
SCENARIO(limit_address_space_later) {
    int fd = open_cached(O_RDONLY);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){256 * MIB, 256 * MIB}) == 0);
    scan_from_cache(fd, DATA);
    read_large(open_file("large", O_RDONLY), 48 * MIB);
    void *volatile memory = malloc(200 * MIB);
    CHECK(memory != NULL);
}

/* All that is mapped is what an `mlockall` by an inline system call would lock. */
SCENARIO(print_mapped_mebibytes) {
    scan(open_cached(O_RDONLY), DATA);
    FILE *maps = fopen("/proc/self/maps", "r");
    long total = 0;
    for (long start, end; fscanf(maps, "%lx-%lx%*[^\n]", &start, &end) == 2;) total += end - start;
    SAY("%ld\n", total / MIB);
}

static char *guarded;
static int is_dropped;

/* Runs in the middle of the copy into `guarded`. */
static void drop_and_fill_the_folder(int number) {
    is_dropped = system(arguments[0]) == 0;
    mprotect(guarded, SIZE, PROT_READ | PROT_WRITE);
}

SCENARIO(lose_the_cache_during_a_copy) {
    static char truth[SIZE];
    int fd = open_cached(O_RDONLY);
    scan_from_cache(fd, DATA);
    guarded = mmap(NULL, SIZE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    unsetenv("LD_PRELOAD");
    signal(SIGSEGV, drop_and_fill_the_folder);
    CHECK(pread(fd, guarded, SIZE, 0) == SIZE && is_dropped);
    CHECK(syscall(SYS_pread64, fd, truth, SIZE, 0L) == SIZE && memcmp(guarded, truth, SIZE) == 0);
}
