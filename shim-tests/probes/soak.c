/* Eight processes read and write checksummed files while a ninth, without the preload, disturbs them.
 *
 * Each word is a checksum of its place and of its block's version. A block has one writer, who posts
 * on a shared board the version that it starts and the one that it has finished. A read may return
 * nothing older than what was finished before it, and nothing newer than what was started after.
 *
 * If there are files "large" and "mapped" that never change, the workers also loop over those, so that
 * under a memory limit the page cache is steered all the while. */
#include "peers.h"

enum { WORKERS = 8, FILES = 6, BLOCKS = 512, STRIPE = 16, WORDS = BLOCK / 8, LONGEST = 32 };
enum { HANG_US = 20000000 };

static struct board {
    _Atomic uint32_t started[FILES][BLOCKS], finished[FILES][BLOCKS];
    _Atomic long steps[WORKERS], is_over, cursors[2];
} *board;

static int fds[FILES];
static uint64_t words[LONGEST][WORDS];

static void open_all(void) {
    int fd = open_file("board", O_RDWR | O_CREAT);
    CHECK(syscall(SYS_ftruncate, fd, sizeof *board) == 0);
    board = (void *)syscall(SYS_mmap, NULL, sizeof *board, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0L);
    for (int file = 0; file < FILES; file++)
        fds[file] = open_file((char[]){'0' + file, 0}, O_RDWR | O_CREAT);
}

static uint64_t checksum(uint64_t file, uint64_t block, uint64_t version, uint64_t word) {
    return mix(version << 32 | file << 28 | block << 12 | word);
}

static void compose(uint64_t *into, int file, int block, uint32_t version) {
    for (int word = 0; word < WORDS; word++) into[word] = checksum(file, block, version, word);
}

static void verify(const uint64_t *seen, int file, int block, uint32_t oldest) {
    uint32_t newest = board->started[file][block];
    for (int word = 0; word < WORDS; word++) {
        /* The kernel too may tear a read that overlaps a write, at any byte. */
        int unexplained = 0xff;
        for (uint32_t version = oldest; version <= newest && unexplained; version++) {
            uint64_t difference = seen[word] ^ checksum(file, block, version, word);
            if (difference == 0) unexplained = 0;
            for (int byte = 0; byte < 8 && unexplained; byte++)
                if ((difference >> 8 * byte & 0xff) == 0) unexplained &= ~(1 << byte);
        }
        if (!unexplained) continue;
        long version = newest;
        while (version >= 0 && seen[word] != checksum(file, block, version, word)) version--;
        SAY("wrong bytes: file %d, block %d, word %d has version %ld, not %u to %u\n", file, block,
            word, version, oldest, newest);
        _exit(1);
    }
}

static void read_blocks(int file, int first, int count) {
    uint32_t oldest[LONGEST];
    for (int i = 0; i < count; i++) oldest[i] = board->finished[file][first + i];
    CHECK(pread(fds[file], words, count * BLOCK, first * BLOCK) == count * BLOCK);
    for (int i = 0; i < count; i++) verify(words[i], file, first + i, oldest[i]);
}

static void write_blocks(int file, int first, int count) {
    for (int i = 0; i < count; i++)
        compose(words[i], file, first + i, ++board->started[file][first + i]);
    CHECK(pwrite(fds[file], words, count * BLOCK, first * BLOCK) == count * BLOCK);
    for (int block = first; block < first + count; block++)
        board->finished[file][block] = board->started[file][block];
}

/* A private mapping of "mapped", in which each worker has changed the first word of some blocks. */
static uint64_t *mapped;
static const uint64_t (*views[FILES])[WORDS];
static long large_blocks, mapped_blocks;
static int large = -1;
enum { CHANGED_EVERY = 1024 };

static void open_loops(void) {
    if ((large = open("large", O_RDONLY)) < 0) return;
    scan_data();
    scan_data();
    int fd = open_file("mapped", O_RDONLY);
    large_blocks = lseek(large, 0, SEEK_END) / BLOCK;
    mapped_blocks = lseek(fd, 0, SEEK_END) / BLOCK;
    mapped = mmap(NULL, mapped_blocks * BLOCK, PROT_READ, MAP_PRIVATE, fd, 0);
    CHECK(mapped != MAP_FAILED && close(fd) == 0);
    for (long block = CHANGED_EVERY / 2; block < mapped_blocks; block += CHANGED_EVERY) {
        CHECK(mprotect(mapped + block * WORDS, BLOCK, PROT_READ | PROT_WRITE) == 0);
        mapped[block * WORDS] ^= 1;
        CHECK(mprotect(mapped + block * WORDS, BLOCK, PROT_READ) == 0);
    }
    for (int file = 0; file < 2; file++) {
        views[file] = mmap(NULL, BLOCKS * BLOCK, PROT_READ, MAP_SHARED, fds[file], 0);
        CHECK(views[file] != MAP_FAILED);
    }
}

static void verify_pattern(const uint64_t *seen, uint64_t seed, long first, int is_changed) {
    for (long word = 0; word < LONGEST * WORDS; word++) {
        uint64_t place = first * WORDS + word;
        uint64_t change = is_changed && place % (CHANGED_EVERY * WORDS) == CHANGED_EVERY / 2 * WORDS;
        CHECK((seen[word] ^ change) == (place + 1 + (seed << 40)) * 0x9e3779b97f4a7c15);
    }
}

/* The last worker walks the mapping, and the others share one loop of reads. */
static void advance_loop(int self) {
    int is_walker = self == WORKERS - 1;
    long first = atomic_fetch_add(&board->cursors[is_walker], LONGEST);
    if (is_walker) {
        first %= mapped_blocks;
        verify_pattern(mapped + first * WORDS, OTHER, first, 1);
    } else {
        first %= large_blocks;
        CHECK(pread(large, words, sizeof words, first * BLOCK) == sizeof words);
        verify_pattern((const uint64_t *)words, DATA, first, 0);
    }
    int file = below(2), block = below(BLOCKS);
    uint32_t oldest = board->finished[file][block];
    memcpy(words[0], views[file][block], BLOCK);
    verify(words[0], file, block, oldest);
    if (below(256) == 0) scan_data();
}

static void take_step(int self) {
    if (large >= 0 && (self == WORKERS - 1 || below(2))) advance_loop(self);
    int file = below(FILES), kind = below(40);
    if (kind == 0) {
        for (int block = 0; block < BLOCKS; block += LONGEST) read_blocks(file, block, LONGEST);
    } else if (kind > 8) {
        read_blocks(file, below(below(2) ? 2 * STRIPE : BLOCKS - 4), 1 + below(4));
    } else if (below(1 << 2 * file) == 0 && (file < 2 || (now_us() / 100000 + 8 * file) % 16 == 0)) {
        /* The later files change seldom, and rest for 1.5 s in turns, so that `strict` can cache them. */
        int stripe = self + WORKERS * below(2) * below(BLOCKS / STRIPE / WORKERS);
        int skipped = below(STRIPE);
        write_blocks(file, stripe * STRIPE + skipped, 1 + below(STRIPE - skipped));
        if (file > 1 || below(16) == 0) evict_raw(fds[file]);
    }
}

SCENARIO(worker) {
    int self = atoi(arguments[0]);
    random_state = mix(atol(arguments[1]));
    open_all();
    open_loops();
    if (self == 0) start_thread(sleep_for_ever, NULL);
    for (; !board->is_over; board->steps[self]++) take_step(self);
}

static pid_t pids[WORKERS];
static int is_stopped[WORKERS];
static long longest_wait_us;

static void start_worker(int who) {
    char self[16], seed[32];
    sprintf(self, "%d", who);
    sprintf(seed, "%lu", below(1L << 40));
    is_stopped[who] = 0;
    CHECK((pids[who] = fork()) >= 0);
    if (pids[who] > 0) return;
    setenv("LD_PRELOAD", arguments[0], 1);
    if (who == 1) setenv("PCC_SYSCALLS", "basic", 1);
    CHECK(execl(program, program, "worker", self, seed, NULL) == 0);
}

/* Whatever has happened to the others, each running worker must begin and end another step. */
static void await_progress(void) {
    long before[WORKERS], start = now_us();
    for (int who = 0; who < WORKERS; who++) before[who] = board->steps[who];
    for (int who = 0; who < WORKERS; who++) {
        while (!is_stopped[who] && board->steps[who] < before[who] + 2) {
            CHECK(waitpid(pids[who], NULL, WNOHANG) == 0);
            CHECK(now_us() - start < HANG_US);
            usleep(1000);
        }
    }
    if (now_us() - start > longest_wait_us) longest_wait_us = now_us() - start;
}

static void signal_a_worker(void) {
    int who = below(WORKERS), status;
    if (below(3) == 0) {
        CHECK(kill(pids[who], SIGKILL) == 0 && status_of(pids[who]) == SIGKILL);
        start_worker(who);
    } else if (is_stopped[who]) {
        CHECK(kill(pids[who], SIGCONT) == 0);
        is_stopped[who] = 0;
    } else {
        CHECK(kill(pids[who], SIGSTOP) == 0);
        CHECK(waitpid(pids[who], &status, WUNTRACED) == pids[who] && WIFSTOPPED(status));
        is_stopped[who] = 1;
    }
}

/* The arguments are the library, the number of events, and a shell command that is to be every third
 * event, if any. Prints the steps taken, and the longest wait for all to go on in milliseconds. */
SCENARIO(soak) {
    open_all();
    for (int file = 0; file < FILES; file++) {
        for (int block = 0; block < BLOCKS; block++) {
            compose(words[0], file, block, 0);
            CHECK(write(fds[file], words[0], BLOCK) == BLOCK);
        }
        evict_raw(fds[file]);
    }
    usleep(SETTLING_US);
    for (int who = 0; who < WORKERS; who++) start_worker(who);
    for (int event = 0, events = atoi(arguments[1]); event < events; event++) {
        await_progress();
        usleep(below(5000));
        if (arguments[2] && event % 3 == 2) CHECK(system(arguments[2]) == 0);
        else signal_a_worker();
    }
    for (int who = 0; who < WORKERS; who++) is_stopped[who] = kill(pids[who], SIGCONT);
    for (int round = 0; round < 10; round++) await_progress();
    board->is_over = 1;
    long steps = 0;
    for (int who = 0; who < WORKERS; who++) {
        CHECK(status_of(pids[who]) == 0);
        steps += board->steps[who];
    }
    SAY("%ld steps, longest wait %ld ms\n", steps, longest_wait_us / 1000);
}

SCENARIO(loop) {
    int fd = open_file("loop", O_RDONLY);
    long blocks = lseek(fd, 0, SEEK_END) / BLOCK;
    for (long turn = 0; turn < 6 * blocks; turn++) check_block(fd, DATA, turn % blocks);
}
