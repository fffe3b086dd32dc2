/* Handlers that interrupt reads. */
#include "probe.h"

#include "busy.h"
#include <setjmp.h>

static int large, lowest_free;
static volatile sig_atomic_t signals;

static void read_in_handler(int number) {
    static unsigned seed;
    int saved = errno;
    read_somewhere(large, &seed);
    signals++;
    errno = saved;
    (void)number;
}

static void read_until_signalled(int times) {
    static unsigned seed = 1;
    while (signals < times) read_somewhere(large, &seed);
}

SCENARIO(a_handler_may_read_during_a_read) {
    large = open_file("large", O_RDONLY);
    every(1000, read_in_handler);
    read_until_signalled(200);
    every(0, SIG_IGN);
}

static void open_in_handler(int number) {
    int fd = dup(0);
    CHECK(fd == lowest_free && close(fd) == 0);
    signals++;
    (void)number;
}

SCENARIO(a_handler_gets_the_lowest_free_descriptor) {
    large = open_file("large", O_RDONLY);
    lowest_free = large + 1;
    every(300, open_in_handler);
    read_until_signalled(500);
    every(0, SIG_IGN);
}

static sigjmp_buf escape;

static void jump_out(int number) {
    signals++;
    siglongjmp(escape, number);
}

SCENARIO(caching_goes_on_after_a_handler_jumps_out_of_reads) {
    large = open_file("large", O_RDONLY);
    if (sigsetjmp(escape, 1) == 0) every(200, jump_out);
    read_until_signalled(1000);
    every(0, SIG_IGN);
    show_descriptors();
    /* The cache is full, so the policy must see the blocks come back before it keeps them. */
    int fd = open_cached(O_RDONLY);
    for (int pass = 0; pass < 3; pass++) scan(fd, DATA);
    scan_from_cache(fd, DATA);
}

SCENARIO(hits_go_on_after_a_handler_jumps_out_of_hits) {
    static char bytes[SIZE];
    int fd = open_cached(O_RDONLY);
    if (sigsetjmp(escape, 1) == 0) every(100, jump_out);
    while (signals < 1000) CHECK(pread(fd, bytes, SIZE, 0) == SIZE);
    every(0, SIG_IGN);
    fd = open_file("other", O_RDONLY);
    scan(fd, OTHER);
    scan_from_cache(fd, OTHER);
}

static void do_nothing(int number) { (void)number; }

SCENARIO(a_signal_still_interrupts_a_read_from_a_pipe) {
    int ends[2];
    char byte;
    scan(open_cached(O_RDONLY), DATA);
    CHECK(pipe(ends) == 0);
    every(2000, do_nothing);
    SHOW(read(ends[0], &byte, 1));
    SHOW(getc(fdopen(ends[0], "r")));
    every(0, SIG_IGN);
}
