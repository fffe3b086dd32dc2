/* Who can get at cached data. */
#include "probe.h"

enum { NOBODY = 65534 };

/* Counts the shared mappings, which here are all the cache's, that lack `flag` in VmFlags. */
static int shared_mappings_without(const char *flag) {
    char line[PATH_MAX];
    int count = 0;
    FILE *maps = fopen("/proc/self/smaps", "r");
    CHECK(maps);
    while (fgets(line, sizeof line, maps))
        count += !strncmp(line, "VmFlags:", 8) && strstr(line, " sh ") && !strstr(line, flag);
    fclose(maps);
    return count;
}

static int shared_mappings(void) { return shared_mappings_without("any"); }

SCENARIO(the_segment_stays_out_of_core_dumps) {
    scan(open_cached(O_RDONLY), DATA);
    CHECK(shared_mappings_without(" dd ") == 0);
}

/* Searches what a core dump would hold for a piece of "data" that the program never asked for. */
SCENARIO(no_copy_of_cached_data_is_in_memory_that_would_be_dumped) {
    char line[PATH_MAX], byte;
    uint8_t *start = NULL, *end = NULL;
    int fd = open_file("data", O_RDONLY);
    for (int block = 0; block < 2 * PASS; block++)
        CHECK(pread(fd, &byte, 1, block % PASS * BLOCK) == 1);
    FILE *maps = fopen("/proc/self/smaps", "r");
    while (fgets(line, sizeof line, maps)) {
        void *from, *to;
        if (sscanf(line, "%p-%p ", &from, &to) == 2) start = from, end = to;
        if (strncmp(line, "VmFlags:", 8) || !strstr(line, " wr ") || strstr(line, " dd ")) continue;
        for (uint8_t *word = start; word + 64 <= end; word += 8) {
            /* Multiplying by the inverse of the pattern's factor gives the word's place. */
            uint64_t index = *(uint64_t *)word * 0xf1de83e19937733d - 1;
            CHECK(index >= SIZE / 8 || !has_pattern(word, 64, DATA, index * 8));
        }
    }
}

#define AFTER_CHANGE_OF_USER(call) \
    CHECK(IN_CHILD({ \
        scan(fd, DATA); \
        CHECK(shared_mappings() > 0); \
        CHECK(call == 0); \
        CHECK(shared_mappings() == 0); \
        scan(fd, DATA); \
        scan(other, OTHER); \
    }) == 0)

SCENARIO(change_user) {
    int fd = open_cached(O_RDONLY), other = open_file("other", O_RDONLY);
    scan(fd, DATA);
    AFTER_CHANGE_OF_USER(setuid(NOBODY));
    AFTER_CHANGE_OF_USER(seteuid(NOBODY));
    AFTER_CHANGE_OF_USER(setreuid(NOBODY, NOBODY));
    AFTER_CHANGE_OF_USER(setresuid(NOBODY, NOBODY, NOBODY));
}

SCENARIO(setting_the_same_user_keeps_the_cache) {
    int fd = open_cached(O_RDONLY);
    SHOW(setuid(getuid()));
    SHOW(setresuid(-1, -1, -1));
    scan(fd, DATA);
}

static atomic_int passes, should_stop;

static void *scan_until_stopped(void *fd) {
    for (; !should_stop; passes++) scan((long)fd, DATA);
    return NULL;
}

SCENARIO(change_user_beside_a_reader) {
    long fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    for (int round = 0; round < 10; round++) {
        CHECK(IN_CHILD({
            pthread_t reader = start_thread(scan_until_stopped, (void *)fd);
            while (passes < 1) usleep(100);
            CHECK(setuid(NOBODY) == 0 && shared_mappings() == 0);
            for (int seen = passes; passes < seen + 2;) usleep(100);
            should_stop = 1;
            join_thread(reader);
        }) == 0);
    }
}
