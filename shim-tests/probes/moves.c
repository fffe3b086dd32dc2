/* The segment, or the file behind a number, is replaced under a reader. */
#include "probe.h"

SCENARIO(scan_other) { scan(open_file("other", O_RDONLY), OTHER); }

/* In the new segment, "other" takes the place in the tables that "data" had in the old. */
SCENARIO(a_descriptor_outlives_its_segment) {
    int fd = open_cached(O_RDONLY);
    CHECK(system("unset LD_PRELOAD; [ -z \"$PCC_DIR\" ] || rm -f \"$PCC_DIR\"/pcc-*") == 0);
    CHECK(IN_CHILD(exec_scenario("scan_other")) == 0);
    usleep(30000);
    scan(fd, DATA);
    scan_from_cache(fd, DATA);
}

static int files[2], shared_number;
static atomic_int is_over;

static void *swap_files(void *unused) {
    for (int turn = 0; !is_over; turn++) dup2(files[turn % 2], shared_number);
    return unused;
}

SCENARIO(a_dup2_during_a_miss_poisons_nothing) {
    files[DATA] = open_file("data", O_RDONLY);
    files[OTHER] = open_file("other", O_RDONLY);
    shared_number = dup(files[DATA]);
    for (int round = 0; round < 20; round++) {
        for (int seed = DATA; seed <= OTHER; seed++) evict(files[seed]);
        is_over = 0;
        pthread_t swapper = start_thread(swap_files, NULL);
        char bytes[BLOCK];
        for (int step = 0; step < PASS; step++)
            CHECK(pread(shared_number, bytes, BLOCK, step * 37 % PASS * BLOCK) == BLOCK);
        is_over = 1;
        join_thread(swapper);
        for (int seed = DATA; seed <= OTHER; seed++) scan(files[seed], seed);
    }
    scan(files[DATA], DATA);
}

SCENARIO(a_child_hits_from_its_first_read) {
    int fd = open_cached(O_RDONLY);
    for (int child = 0; child < PASS; child++) {
        check_block(fd, DATA, PASS - 1);
        CHECK(IN_CHILD(check_block(fd, DATA, 0)) == 0);
    }
}

static long mapped_mebibytes(void) {
    long pages = 0;
    FILE *sizes = fopen("/proc/self/statm", "r");
    CHECK(sizes && fscanf(sizes, "%ld", &pages) == 1 && fclose(sizes) == 0);
    return pages * BLOCK >> 20;
}

SCENARIO(mlockall_does_not_lock_the_segment) {
    long before = mapped_mebibytes();
    int fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    mlockall(MCL_CURRENT);
    scan(fd, DATA);
    CHECK(mapped_mebibytes() - before < 4);
}
