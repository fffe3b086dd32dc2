/* Copies from a cached file into another. Each scenario reads "data" once, so its hits are the copy's. */
#include "probe.h"

#include <sys/sendfile.h>

static void show_ends(int from, int to) {
    SHOW(lseek(from, 0, SEEK_CUR));
    SHOW(lseek(to, 0, SEEK_CUR));
    show_contents(to);
}

SCENARIO(copy_file_range_is_served_at_the_file_offsets) {
    int from = open_cached(O_RDONLY), to = open_file("copy", O_RDWR | O_CREAT);
    SHOW(copy_file_range(from, NULL, to, NULL, 5000, 0));
    SHOW(copy_file_range(from, NULL, to, NULL, 1L << 40, 0));
    SHOW(copy_file_range(from, NULL, to, NULL, 1L << 40, 0));
    show_ends(from, to);
}

SCENARIO(copy_file_range_is_served_at_given_offsets) {
    int from = open_cached(O_RDONLY), to = open_file("copy", O_RDWR | O_CREAT);
    off_t source = 7, target = 10000;
    SHOW(copy_file_range(from, &source, to, &target, SIZE, 1));
    SHOW(copy_file_range(from, &source, open_file("copy", O_RDONLY), &target, SIZE, 0));
    SHOW(copy_file_range(from, &source, open_file("copy", O_WRONLY | O_APPEND), NULL, SIZE, 0));
    SHOW(copy_file_range(from, &source, to, &target, SIZE, 0));
    SAY("%ld %ld\n", source, target);
    show_ends(from, to);
}

SCENARIO(sendfile_into_a_file_is_served) {
    int from = open_cached(O_RDONLY), to = open_file("copy", O_RDWR | O_CREAT);
    off_t source = 0;
    SHOW(sendfile(to, from, &source, SIZE + 1));
    SAY("%ld\n", source);
    show_ends(from, to);
}
