/* Ordinary readers, and measurements for the harness. */
#include "probe.h"

SCENARIO(read_nothing) {}

SCENARIO(read_once) {
    SHOW(errno_at_start);
    scan_data();
}

SCENARIO(read_twice) {
    SHOW(errno_at_start);
    scan_data();
    scan_data();
}

SCENARIO(show_files_twice) {
    for (char **path = arguments; *path; path++) {
        int fd = open_file(*path, O_RDONLY);
        show_contents(fd);
        show_contents(fd);
        close(fd);
    }
}

SCENARIO(count_resident_pages) {
    int fd = open_file(arguments[0], O_RDONLY);
    size_t size = lseek(fd, 0, SEEK_END), pages = (size + BLOCK - 1) / BLOCK, resident = 0;
    unsigned char *flags = calloc(pages + 1, 1);
    CHECK(size == 0 || mincore(mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0), size, flags) == 0);
    for (size_t page = 0; page < pages; page++) resident += flags[page] & 1;
    SAY("%zu\n", resident);
    free(flags);
}

/* An error, for a checker to find. The second read could be a hit. */
SCENARIO(read_into_a_short_buffer) {
    int fd = open_cached(O_RDONLY);
    volatile size_t length = 101;
    SHOW(read(fd, malloc(100), length));
}

SCENARIO(count_page_faults) {
    struct rusage usage;
    CHECK(getrusage(RUSAGE_SELF, &usage) == 0);
    SAY("%ld\n", usage.ru_minflt);
}
