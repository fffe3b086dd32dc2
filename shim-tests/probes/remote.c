/* Reads through a FUSE or NFS mount. The first argument is the file. */
#include "peers.h"

#include <sys/file.h>

static uint64_t hash_of_file(int fd) {
    static uint64_t words[8192];
    uint64_t hash = 0;
    for (ssize_t length; (length = read(fd, words, sizeof words)) != 0;) {
        CHECK(length > 0);
        for (int at = 0; at < length / 8; at += 64) hash = mix(hash ^ words[at]);
    }
    return hash;
}

/* Prints a hash of each file of the arguments, opened anew each time. */
SCENARIO(passes) {
    for (char **name = arguments; *name; name++) {
        int fd = open_file(*name, O_RDONLY);
        SAY("%lx\n", hash_of_file(fd));
        close(fd);
    }
}

static long word_of(int fd) {
    long word;
    CHECK(pread(fd, &word, sizeof word, 0) == sizeof word);
    return word;
}

static void put_word(const char *name, long word) {
    int fd = open_file(name, O_WRONLY);
    CHECK(pwrite(fd, &word, sizeof word, 0) == sizeof word && close(fd) == 0);
}

/* The second argument is the same file below the mount. */
SCENARIO(changes_are_seen_while_the_file_is_open) {
    int fd = open_file(arguments[0], O_RDONLY);
    scan(fd, DATA);
    scan_from_cache(fd, DATA);
    put_word(arguments[0], 1);
    CHECK(word_of(fd) == 1);
    CHECK(flock(fd, LOCK_SH) == 0);
    await_settling();
    CHECK(word_of(fd) == 1);
    put_word(arguments[1], 2);
    evict_raw(fd);
    CHECK(flock(fd, LOCK_UN) == 0);
    CHECK(word_of(fd) == 2);
}

static void stop(pid_t daemon) {
    CHECK(kill(daemon, SIGSTOP) == 0);
    usleep(100000);
}

/* The second argument is the daemon's pid. Its attributes time out at once. */
SCENARIO(held_bytes_need_no_daemon) {
    int fd = open_file(arguments[0], O_RDONLY), unread = open_file(arguments[0], O_RDONLY);
    scan(fd, DATA);
    stop(atoi(arguments[1]));
    alarm(20);
    word_of(fd);
    /* The segment's first use of an opening is what asks for the attributes. */
    if (!getenv("PCC_FILESYSTEMS")) word_of(unread);
    CHECK(kill(atoi(arguments[1]), SIGCONT) == 0);
}

static int has_memory(pid_t process) {
    char path[40], first;
    sprintf(path, "/proc/%d/statm", process);
    int fd = open_file(path, O_RDONLY);
    CHECK(read(fd, &first, 1) == 1 && close(fd) == 0);
    return first != '0';
}

SCENARIO(a_reader_of_a_stopped_daemon_holds_nobody_up) {
    int fd = open_file(arguments[0], O_RDONLY), status, ready[2];
    CHECK(pipe(ready) == 0);
    pid_t reader = fork();
    if (reader == 0) {
        word_of(fd);
        stop(atoi(arguments[1]));
        CHECK(write(ready[1], "", 1) == 1);
        _exit(pread(fd, &(char){0}, 1, 3 << 20));
    }
    CHECK(read(ready[0], &(char){0}, 1) == 1);
    usleep(100000);
    int local = open_file("other", O_RDONLY);
    scan(local, OTHER);
    scan_from_cache(local, OTHER);
    CHECK(kill(reader, SIGTERM) == 0);
    /* The last step of its death, closing the file, waits for the daemon without pcc too. */
    for (int turn = 0; turn < 1000 && has_memory(reader); turn++) usleep(10000);
    int has_died = !has_memory(reader);
    CHECK(kill(atoi(arguments[1]), SIGCONT) == 0);
    CHECK(has_died && waitpid(reader, &status, 0) == reader && status == SIGTERM);
}
