/* Seeded random file operations. Four processes take turns and print what they see, so the output
 * must be the same with and without the preload. The last process never has it. */
#include "peers.h"

#include <sys/file.h>

enum { WORKERS = 4, FILES = 3, MOST = 1 << 20, LONGEST = 300 << 10 };
/* An order is a seed, with this bit if `open` coherence need not have seen some change yet. */
enum { CATCH_UP = 1 };

static const char *const names[FILES] = {"a", "b", "c"};
static int fds[FILES];
static char bytes[LONGEST];

static long any_offset(void) { return below(2) ? below(MOST) : below(MOST / BLOCK) * BLOCK; }

static long any_length(void) {
    return below(8) == 0 ? below(LONGEST) : below(2) ? below(3 * BLOCK) : BLOCK;
}

static char *new_bytes(long length) {
    for (long at = 0, seed = below(1 << 20); at < length; at++) bytes[at] = pattern_at(seed, at);
    return bytes;
}

static void reopen(int file) {
    if (fds[file]) CHECK(close(fds[file]) == 0);
    fds[file] = open_file(names[file], O_RDWR);
}

static void read_by_stdio(int file, long offset, long length) {
    FILE *stream = fopen(names[file], "r");
    CHECK(stream && fseek(stream, offset, SEEK_SET) == 0);
    SHOW_READ(bytes, fread(bytes, 1, length, stream));
    CHECK(fclose(stream) == 0);
}

static void look(int file) {
    int fd = fds[file];
    long offset = any_offset(), length = any_length(), half = length / 2;
    struct iovec parts[] = {{bytes, half}, {bytes + half, length - half}};
    switch (below(12)) {
    case 0: SHOW(lseek(fd, offset, SEEK_SET)); break;
    case 1: SHOW_READ(bytes, read(fd, bytes, length)); break;
    case 2: SHOW_READ(bytes, readv(fd, parts, 2)); break;
    case 3: SHOW_READ(bytes, preadv(fd, parts, 2, offset)); break;
    case 4: read_by_stdio(file, offset, length); break;
    case 5: below(4) ? reopen(file) : show_contents(fd); break;
    default: SHOW_READ(bytes, pread(fd, bytes, length, offset));
    }
}

/* The first file is never mapped, since that would end `open` coherence for it. */
static void store(int file, long offset, long length) {
    struct stat status;
    CHECK(fstat(fds[file], &status) == 0);
    if (file == 0 || offset + length >= status.st_size) return;
    char *map = mmap(NULL, status.st_size, PROT_WRITE, MAP_SHARED, fds[file], 0);
    memcpy(map + offset, new_bytes(length), length);
    CHECK(munmap(map, status.st_size) == 0);
}

static void replace(int file, long length) {
    if (below(2)) CHECK(unlink(names[file]) == 0);
    int fd = open_file("new", O_CREAT | O_WRONLY);
    SHOW(pwrite(fd, new_bytes(length), length, MOST / 2));
    CHECK(close(fd) == 0 && rename("new", names[file]) == 0);
    reopen(file);
}

static void write_with(int flags, int file, long length) {
    int fd = open_file(names[file], O_WRONLY | flags);
    SHOW(write(fd, new_bytes(length), length));
    CHECK(close(fd) == 0);
}

static void write_by_stdio(int file, long offset, long length) {
    FILE *stream = fopen(names[file], "r+");
    CHECK(stream && fseek(stream, offset, SEEK_SET) == 0);
    CHECK(fwrite(new_bytes(length), 1, length, stream) == (size_t)length && fclose(stream) == 0);
}

static void change(int file) {
    int fd = fds[file], from = fds[(file + 1) % FILES];
    long offset = any_offset(), length = any_length(), source = any_offset();
    switch (below(20)) {
    case 0: SHOW(ftruncate(fd, offset + MOST / 4)); break;
    case 1: SHOW(truncate(names[file], offset + MOST / 4)); break;
    case 2: SHOW(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length)); break;
    case 3: SHOW(copy_file_range(from, &source, fd, &offset, length, 0)); break;
    case 4: store(file, offset, length); break;
    case 5: below(3) ? write_with(O_APPEND, file, length) : replace(file, length); break;
    case 6: write_with(below(4) ? 0 : O_TRUNC, file, length); break;
    case 7: write_by_stdio(file, offset, length); break;
    case 8 ... 10: SHOW(write(fd, new_bytes(length), length)); break;
    default: SHOW(pwrite(fd, new_bytes(length), length, offset));
    }
}

enum { LULL = 2 };

SCENARIO(worker) {
    for (int file = 0; file < FILES; file++) reopen(file);
    tell(0, 0);
    for (long word; (word = hear(0)) >= 0;) {
        random_state = mix(word);
        if (word & CATCH_UP) CHECK(flock(fds[0], LOCK_SH) == 0 && flock(fds[0], LOCK_UN) == 0);
        int file = below(FILES), is_change = below(8) == 0 && !(word & LULL);
        is_change ? change(file) : look(file);
        if (is_change && below(2)) evict_raw(fds[file]);
        tell(0, is_change);
    }
}

/* The arguments are the seed, the number of steps, and the coherence of each preloaded process. */
SCENARIO(take_turns) {
    struct peer workers[WORKERS];
    int is_open[WORKERS] = {0}, is_behind[WORKERS] = {0};
    random_state = mix(atol(arguments[0]));
    for (int who = 0; who < WORKERS; who++) {
        int is_outsider = who == WORKERS - 1;
        if (!is_outsider) {
            is_open[who] = is(arguments[2 + who], "open");
            setenv("PCC_COHERENCE", arguments[2 + who], 1);
        }
        workers[who] = start_peer("worker", is_outsider);
        CHECK(hear(workers[who].socket) == 0);
    }
    for (int step = 0, steps = atoi(arguments[1]); step < steps; step++) {
        int who = below(10) ? below(WORKERS - 1) : WORKERS - 1;
        SAY("step %d by %d\n", step, who);
        /* `strict` caches only files that have settled, so now and then all changes stop. */
        if (step % 500 == 250) await_settling();
        int lull = step % 500 >= 250 && step % 500 < 350 ? LULL : 0;
        int has_changed = order(workers[who], below(1L << 40) * 4 + lull + is_behind[who]);
        is_behind[who] = 0;
        if (has_changed && who == WORKERS - 1) memcpy(is_behind, is_open, sizeof is_behind);
    }
    for (int who = 0; who < WORKERS; who++) dismiss(workers[who]);
}
