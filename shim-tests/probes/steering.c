/* Jobs that read more than fits. Each takes its files and its number of passes as arguments. */
#include "probe.h"

#include <sys/sendfile.h>

enum { CHUNK = 64 << 10, THREADS = 4 };

static __thread char chunk[CHUNK];
static atomic_ulong total;

static void note(ssize_t length) {
    CHECK(length >= 0);
    for (ssize_t at = 0; at < length; at += BLOCK) total += (uint8_t)chunk[at] + 1;
}

static void by_read(int fd) {
    for (ssize_t length; (length = read(fd, chunk, CHUNK)) != 0;) note(length);
}

static void read_again(int fd) {
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    by_read(fd);
}

static void by_stdio(int fd) {
    FILE *stream = fdopen(dup(fd), "r");
    for (size_t length; (length = fread(chunk, 1, 1000, stream)) != 0;) total += length;
    CHECK(fclose(stream) == 0);
}

/* All of the file in one call, as far as the kernel takes it. */
static void by_sendfile(int fd) {
    int sink = open_file("/dev/null", O_WRONLY);
    for (ssize_t length; (length = sendfile(sink, fd, NULL, INT_MAX)) != 0; total += length) CHECK(length > 0);
    close(sink);
}

static void by_splice(int fd) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (ssize_t length; (length = splice(fd, NULL, ends[1], NULL, CHUNK, 0)) != 0;) {
        CHECK(length > 0 && read(ends[0], chunk, length) == length);
        note(length);
    }
    close(ends[0]), close(ends[1]);
}

/* Over the same place of one file, so that the copy takes no room. */
static void by_copy_file_range(int fd) {
    int sink = open_file("copy", O_WRONLY | O_CREAT);
    for (ssize_t length; (length = copy_file_range(fd, NULL, sink, &(off_t){0}, CHUNK, 0)) != 0; total += length)
        CHECK(length > 0);
    close(sink);
}

static void read_file(const char *path, void (*method)(int)) {
    int fd = open_file(path, O_RDONLY);
    method(fd);
    CHECK(close(fd) == 0);
}

static void loop(void (*method)(int)) {
    for (int pass = atoi(arguments[0]); pass > 0; pass--)
        for (char **path = arguments + 1; *path; path++) read_file(*path, method);
    SAY("%lu\n", total);
}

SCENARIO(loop_by_read) { loop(by_read); }
SCENARIO(loop_by_stdio) { loop(by_stdio); }
SCENARIO(loop_by_sendfile) { loop(by_sendfile); }
SCENARIO(loop_by_splice) { loop(by_splice); }
SCENARIO(loop_by_copy_file_range) { loop(by_copy_file_range); }

/* PASSES FILE MIB */
SCENARIO(write_and_loop) {
    int fd = open_file(arguments[1], O_WRONLY | O_CREAT | O_TRUNC);
    for (int left = atoi(arguments[2]) * ((1 << 20) / CHUNK); left > 0; left--) CHECK(write(fd, chunk, CHUNK) == CHUNK);
    CHECK(close(fd) == 0);
    arguments[2] = NULL;
    loop(by_read);
}

/* The rest take PASSES FILES, and read `small/0` and so on. */
static atomic_int next_file;

static void read_small(int number) {
    char path[32];
    sprintf(path, "small/%d", number);
    read_file(path, by_read);
}

static void *search(void *unused) {
    for (int number; (number = next_file++) < atoi(arguments[1]);) read_small(number);
    return unused;
}

SCENARIO(search_alone) {
    for (int pass = atoi(arguments[0]); pass > 0; pass--) {
        next_file = 0;
        search(NULL);
    }
    SAY("%lu\n", total);
}

SCENARIO(search_with_threads) {
    for (int pass = atoi(arguments[0]); pass > 0; pass--) {
        pthread_t threads[THREADS];
        next_file = 0;
        for (int i = 0; i < THREADS; i++) threads[i] = start_thread(search, NULL);
        for (int i = 0; i < THREADS; i++) join_thread(threads[i]);
    }
    SAY("%lu\n", total);
}

SCENARIO(search_in_new_orders) {
    int files = atoi(arguments[1]), order[files];
    for (int i = 0; i < files; i++) order[i] = i;
    for (int pass = atoi(arguments[0]); pass > 0; pass--) {
        for (int i = 0; i < files; i++) {
            int other = i + rand() % (files - i), number = order[other];
            order[other] = order[i];
            read_small(order[i] = number);
        }
    }
    SAY("%lu\n", total);
}

/* These hold a lock or a lease on every 16th file, through a descriptor that is never read, and read those
 * files through another that stays open too: a `close` of their own would end the lock. */
enum { HELD_EVERY = 16, MOST_FILES = 4096 };
static int holders[MOST_FILES], readers[MOST_FILES];

static void search_holding(void (*hold)(int), int flags, int (*is_held)(int)) {
    int files = atoi(arguments[1]);
    for (int number = 0; number < files; number += HELD_EVERY) {
        char path[32];
        sprintf(path, "small/%d", number);
        hold(holders[number] = open_file(path, flags));
        readers[number] = dup(holders[number]);
    }
    for (int pass = atoi(arguments[0]); pass > 0; pass--)
        for (int number = 0; number < files; number++)
            if (number % HELD_EVERY == 0) read_again(readers[number]);
            else read_small(number);
    for (int number = 0; number < files; number += HELD_EVERY) CHECK(is_held(holders[number]));
    SAY("%lu\n", total);
}

static void take_lock(int fd) { CHECK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_RDLCK}) == 0); }
static void take_lease(int fd) { CHECK(fcntl(fd, F_SETLEASE, F_WRLCK) == 0); }
static int has_lease(int fd) { return fcntl(fd, F_GETLEASE) == F_WRLCK; }

/* A lock of an open file description conflicts with this process's own. */
static int has_lock(int fd) {
    struct flock lock = {.l_type = F_WRLCK};
    return fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type == F_RDLCK;
}

SCENARIO(search_with_locks) { search_holding(take_lock, O_RDONLY, has_lock); }
SCENARIO(search_with_leases) { search_holding(take_lease, O_RDONLY, has_lease); }

/* Another process leases files that the job has read and will not read again. A break would kill it. */
SCENARIO(search_beside_a_lessee) {
    int files = atoi(arguments[1]), ready[2], done[2];
    CHECK(pipe(ready) == 0 && pipe(done) == 0);
    search(NULL);
    pid_t lessee = fork();
    if (lessee == 0) {
        close(done[1]);
        for (int number = 0; number < files; number += HELD_EVERY) {
            char path[32];
            sprintf(path, "small/%d", number);
            take_lease(holders[number] = open_file(path, O_RDONLY));
        }
        CHECK(write(ready[1], "", 1) == 1 && read(done[0], chunk, 1) == 0);
        for (int number = 0; number < files; number += HELD_EVERY) CHECK(has_lease(holders[number]));
        _exit(0);
    }
    CHECK(read(ready[0], chunk, 1) == 1);
    for (int pass = atoi(arguments[0]); pass > 1; pass--)
        for (int number = 0; number < files; number++)
            if (number % HELD_EVERY != 0) read_small(number);
    close(done[1]);
    CHECK(status_of(lessee) == 0);
    SAY("%lu\n", total);
}
