/* Cancellation, small stacks, many threads, and libraries that come and go. */
#include "probe.h"

#include "busy.h"

static int ends[2];
static atomic_int cleanups;

static void count_cleanup(void *unused) {
    (void)unused;
    cleanups++;
}

static void *block_on_pipe(void *through_stdio) {
    char byte;
    pthread_cleanup_push(count_cleanup, NULL);
    scan_data();
    busy_reads++;
    if (through_stdio) getc(fdopen(ends[0], "r"));
    else KEEP(read(ends[0], &byte, 1));
    pthread_cleanup_pop(0);
    return NULL;
}

SCENARIO(a_thread_blocked_in_read_can_be_cancelled) {
    scan_data();
    CHECK(pipe(ends) == 0);
    for (long through_stdio = 0; through_stdio < 2; through_stdio++) {
        pthread_t thread = start_thread(block_on_pipe, (void *)through_stdio);
        while (busy_reads <= through_stdio) usleep(1000);
        usleep(10000);
        pthread_cancel(thread);
        CHECK(join_thread(thread) == PTHREAD_CANCELED);
    }
    SHOW(cleanups);
    scan_data();
}

static void *read_with_cancel_pending(void *fd) {
    char byte;
    scan((long)fd, DATA);
    pthread_cancel(pthread_self());
    KEEP(read((long)fd, &byte, 1));
    return NULL;
}

SCENARIO(a_cached_read_is_a_cancellation_point) {
    long fd = open_cached(O_RDONLY);
    CHECK(join_thread(start_thread(read_with_cancel_pending, (void *)fd)) == PTHREAD_CANCELED);
    SHOW(lseek(fd, 0, SEEK_CUR));
}

static void *read_for_ever(void *large) {
    for (unsigned seed = busy_reads;;) read_somewhere((long)large, &seed);
    return NULL;
}

SCENARIO(cancel_busy_readers) {
    long large = open_file("large", O_RDONLY);
    for (int round = 0; round < 40; round++) {
        pthread_t thread = start_thread(read_for_ever, (void *)large);
        usleep(500 + 37 * round);
        pthread_cancel(thread);
        CHECK(join_thread(thread) == PTHREAD_CANCELED);
    }
    show_descriptors();
    scan_from_cache(open_cached(O_RDONLY), DATA);
}

static void *scan_twice(void *unused) {
    scan_data();
    scan_data();
    return unused;
}

/* The thread keeps a block on its stack, and makes the process's first read. */
SCENARIO(the_smallest_stack_is_enough) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) == 0);
    CHECK(pthread_create(&thread, &attributes, scan_twice, NULL) == 0);
    join_thread(thread);
}

static long mapped_pages(void) {
    long pages;
    FILE *status = fopen("/proc/self/statm", "r");
    CHECK(fscanf(status, "%ld", &pages) == 1);
    fclose(status);
    return pages;
}

static void *read_two_blocks(void *fd) {
    check_block((long)fd, DATA, 0);
    check_block((long)fd, DATA, 1);
    return NULL;
}

SCENARIO(short_lived_threads_leak_nothing) {
    long fd = open_cached(O_RDONLY), before = 0;
    for (int round = 0; round < 1100; round++) {
        if (round == 100) before = mapped_pages();
        join_thread(start_thread(read_two_blocks, (void *)fd));
    }
    CHECK(mapped_pages() - before < 500);
}

static pthread_barrier_t all_alive;

static void *read_with_the_others(void *fd) {
    read_two_blocks(fd);
    pthread_barrier_wait(&all_alive);
    return read_two_blocks(fd);
}

SCENARIO(hundreds_of_threads_are_served_at_once) {
    enum { COUNT = 300 };
    pthread_t threads[COUNT];
    scan_data();
    pthread_barrier_init(&all_alive, NULL, COUNT);
    for (int i = 0; i < COUNT; i++)
        threads[i] = start_thread(read_with_the_others, (void *)(long)open_file("data", O_RDONLY));
    for (int i = 0; i < COUNT; i++) join_thread(threads[i]);
}

/* The library reads from its constructor and its destructor, under the loader's lock. */
static void load_and_unload(void) {
    for (int round = 0; round < 30; round++) {
        void *library = dlopen(arguments[0], RTLD_NOW);
        CHECK(library && dlclose(library) == 0);
    }
}

SCENARIO(load_libraries_beside_readers) { beside_readers(load_and_unload); }

SCENARIO(reads_leave_dlerror_alone) {
    CHECK(!dlopen("./missing.so", RTLD_NOW));
    scan_twice(NULL);
    SAY("%s\n", dlerror() ?: "no error");
}

static void *read_as_first_threads_heir(void *fd) {
    usleep(20000);
    scan((long)fd, DATA);
    scan((long)fd, DATA);
    return NULL;
}

SCENARIO(a_thread_is_served_after_the_first_has_ended) {
    start_thread(read_as_first_threads_heir, (void *)(long)open_file("data", O_RDONLY));
    pthread_exit(NULL);
}

static void *fork_and_read(void *unused) {
    CHECK(IN_CHILD(scan_twice(NULL)) == 0);
    return unused;
}

SCENARIO(the_child_of_a_later_thread_is_served) { join_thread(start_thread(fork_and_read, NULL)); }
