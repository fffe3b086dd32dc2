/* One file offset, shared and moved in every way. */
#include "probe.h"

static char bytes[SIZE];

static void step(int fd, size_t length) {
    SHOW_READ(bytes, read(fd, bytes, length));
    SHOW(syscall(SYS_lseek, fd, 0, SEEK_CUR));
}

SCENARIO(duplicates_share_an_offset) {
    int fd = open_cached(O_RDONLY), copy = dup(fd), separate = open_file("data", O_RDONLY);
    for (int round = 0; round < 30; round++) {
        step(fd, 5000);
        step(copy, 4000);
        step(separate, 100);
    }
}

SCENARIO(step_on_stdin) {
    for (int round = 0; round < 20; round++) step(0, BLOCK);
}

SCENARIO(fork_and_exec_share_an_offset) {
    int fd = open_cached(O_RDONLY);
    step(fd, 100);
    CHECK(IN_CHILD(step(fd, 10 * BLOCK)) == 0);
    step(fd, 100);
    CHECK(dup2(fd, 0) == 0);
    run_outsider("step_on_stdin");
    step(fd, 100);
    exec_scenario("step_on_stdin");
}

SCENARIO(read_lseek_write_and_stdio_mix) {
    int fd = open_cached(O_RDWR);
    FILE *stream = fdopen(fd, "r+");
    step(fd, SIZE);
    srand(2);
    for (int round = 0; round < 300; round++) {
        long length = rand() % 9000;
        switch (rand() % 8) {
        case 0: SHOW(lseek(fd, rand() % SIZE, SEEK_SET)); break;
        case 1: SHOW(lseek(fd, -length, SEEK_CUR)); break;
        case 2: SHOW(syscall(SYS_lseek, fd, -length, SEEK_END)); break;
        case 3: SHOW(write(fd, bytes, length)); break;
        case 4: SHOW_READ(bytes, fread(bytes, 1, length, stream)); break;
        case 5: SHOW(fseek(stream, rand() % SIZE, SEEK_SET) + fputs("stdio", stream)); break;
        default: step(fd, length);
        }
        SHOW(fflush(stream));
    }
    show_contents(fd);
}

SCENARIO(a_stream_seeks_in_cached_data) {
    FILE *stream = fdopen(open_cached(O_RDONLY), "r");
    srand(3);
    for (int round = 0; round < 200; round++) {
        SHOW(fseek(stream, rand() % (SIZE + 100), SEEK_SET));
        SHOW_READ(bytes, fread(bytes, 1, rand() % 20000, stream));
        SHOW(ftell(stream));
        SHOW(syscall(SYS_lseek, fileno(stream), 0, SEEK_CUR));
    }
}

SCENARIO(appending_moves_the_offset_to_the_end) {
    int fd = open_cached(O_RDWR | O_APPEND);
    step(fd, SIZE - 10);
    SHOW(write(fd, "more", 4));
    step(fd, 100);
    SHOW(lseek(fd, -20, SEEK_CUR));
    step(fd, 100);
}

enum { PIECE = 512, PIECES = SIZE / PIECE };
static struct { int fd; atomic_int times_read[PIECES]; } *race;

static void *take_pieces(void *unused) {
    char piece[PIECE];
    for (ssize_t length; (length = read(race->fd, piece, PIECE)) != 0;) {
        int index = 0;
        CHECK(length == PIECE);
        while (index < PIECES && !has_pattern(piece, PIECE, DATA, index * PIECE)) index++;
        CHECK(index < PIECES);
        race->times_read[index]++;
    }
    return unused;
}

static void race_for_pieces(int mode) {
    race = mmap(NULL, sizeof *race, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    race->fd = open_cached(mode);
    for (int round = 1; round <= 40; round++) {
        CHECK(lseek(race->fd, 0, SEEK_SET) == 0);
        pid_t child = fork();
        pthread_t thread = start_thread(take_pieces, NULL);
        take_pieces(NULL);
        join_thread(thread);
        if (child == 0) _exit(0);
        CHECK(status_of(child) == 0);
        for (int index = 0; index < PIECES; index++) CHECK(race->times_read[index] == round);
        CHECK(lseek(race->fd, 0, SEEK_CUR) == SIZE);
    }
}

SCENARIO(racing_readers_get_each_byte_once) { race_for_pieces(O_RDONLY); }
SCENARIO(racing_readers_of_a_writable_descriptor_get_each_byte_once) { race_for_pieces(O_RDWR); }
