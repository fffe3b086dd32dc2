/* Fills that race with a change. The arguments are the way of filling and who writes. Every byte of
 * the file "raced" is the number of the last change, so old data shows. */
#include "peers.h"

#include <linux/userfaultfd.h>
#include <poll.h>
#include <sys/ioctl.h>

enum { LENGTH = 2 << 20, PIECE = 16 << 10, PIECES = LENGTH / PIECE };
enum order { WRITE, STALLED_WRITE, STORE };

/* The writer. */

static char *source;
static int faults;

/* Says that the write has stalled, and lets it go on once the reader has read, or waited too long. */
static void *hold_write_up(void *unused) {
    struct uffd_msg fault;
    CHECK(read(faults, &fault, sizeof fault) == sizeof fault);
    usleep(SETTLING_US);
    tell(0, 0);
    struct pollfd reader = {0, POLLIN, 0};
    int has_waited = poll(&reader, 1, atoi(getenv("PATIENCE_MS"))) == 0;
    static _Alignas(BLOCK) char page[BLOCK];
    memset(page, source[LENGTH - 1], BLOCK);
    struct uffdio_copy copy = {.dst = fault.arg.pagefault.address, .src = (long)page, .len = BLOCK};
    CHECK(ioctl(faults, UFFDIO_COPY, &copy) == 0);
    hear(0);
    tell(0, has_waited);
    return unused;
}

/* Makes the kernel stop at an early page of the source, after it has moved the file's ctime. */
static pthread_t set_trap(void) {
    struct uffdio_register page = {.range = {(long)source + BLOCK, BLOCK},
                                   .mode = UFFDIO_REGISTER_MODE_MISSING};
    CHECK((faults = syscall(SYS_userfaultfd, 0)) >= 0);
    CHECK(ioctl(faults, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) == 0);
    CHECK(ioctl(faults, UFFDIO_REGISTER, &page) == 0);
    CHECK(madvise(source + BLOCK, BLOCK, MADV_DONTNEED) == 0);
    return start_thread(hold_write_up, NULL);
}

SCENARIO(can_stall_a_write) { CHECK(syscall(SYS_userfaultfd, 0) >= 0); }

SCENARIO(writer) {
    int fd = open_file("raced", O_RDWR);
    char *map = NULL;
    source = mmap(NULL, LENGTH, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (long change = 1, kind; (kind = hear(0)) >= 0; change++) {
        if (kind == STORE) {
            map = map ?: mmap(NULL, LENGTH, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
            memset(map, change, LENGTH);
        } else {
            memset(source, change, LENGTH);
            pthread_t holder = kind == STALLED_WRITE ? set_trap() : 0;
            CHECK(pwrite(fd, source, LENGTH, 0) == LENGTH);
            if (holder) join_thread(holder), close(faults);
        }
        tell(0, change);
    }
}

/* The reader. */

static const char *way;
static int fd = -1, must_reopen;
static long change;
static struct peer other;

static void reopen(void) {
    close(fd);
    fd = open_file("raced", O_RDONLY);
    if (is(way, "locked")) CHECK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_RDLCK}) == 0);
}

/* Reads pieces whose bytes must be of the last change, or of one that is `under_way`. */
static void read_pieces(int first, int end, int under_way) {
    static unsigned char bytes[PIECE];
    for (int turn = first; turn < end; turn++) {
        /* Backwards there is no read-ahead. */
        long piece = is(way, "direct") ? PIECES - 1 - turn : turn;
        CHECK(pread(fd, bytes, PIECE, piece * PIECE) == PIECE);
        for (int at = 0; at < PIECE; at += 512)
            CHECK(bytes[at] == change || bytes[at] == change + under_way);
    }
}

static void read_all(void) { read_pieces(0, PIECES, 0); }

static void await_change(void) {
    CHECK(hear(other.socket) == ++change);
    if (must_reopen) reopen();
}

static void make_change(enum order kind) {
    tell(other.socket, kind);
    await_change();
}

/* Leaves the file so that the next miss fills in the chosen way. */
static void settle(void) {
    static char bytes[LENGTH];
    evict_raw(fd);
    if (is(way, "kernel")) CHECK(syscall(SYS_pread64, fd, bytes, LENGTH, 0L) == LENGTH);
    usleep(SETTLING_US);
}

static void begin(void) {
    way = arguments[0];
    int is_outsider = is(arguments[1], "outsider");
    must_reopen = is_outsider && is(getenv("PCC_COHERENCE"), "open");
    other = start_peer("writer", is_outsider);
    if (is(way, "threads")) start_thread(sleep_for_ever, NULL);
    reopen();
    settle();
}

static void end(void) {
    dismiss(other);
    read_all();
    /* Writeback may have let that pass keep everything, in another way than the chosen one. */
    CHECK(syscall(SYS_utimensat, fd, NULL, NULL, 0) == 0);
    settle();
    read_all();
    read_all();
}

SCENARIO(write_overtakes_read_ahead) {
    begin();
    read_pieces(0, PIECES / 3, 0);
    make_change(WRITE);
    read_pieces(PIECES / 3, PIECES, 0);
    end();
}

SCENARIO(fill_during_a_stalled_write) {
    begin();
    order(other, STALLED_WRITE);
    read_pieces(PIECES / 2, PIECES, 1);
    SAY(order(other, 0) ? "the reads waited\n" : "the reads did not wait\n");
    await_change();
    end();
}

SCENARIO(fills_beside_writes) {
    begin();
    for (int round = 0; round < 3; round++) {
        if (round > 0) settle();
        read_pieces(0, round * PIECES / 4, 0);
        tell(other.socket, WRITE);
        read_pieces(round * PIECES / 4, PIECES, 1);
        await_change();
        read_pieces(PIECES / 2, PIECES, 0);
    }
    end();
}

/* Only the first store into a clean page moves ctime. */
SCENARIO(fills_between_stores) {
    begin();
    read_pieces(0, PIECES / 3, 0);
    make_change(STORE);
    read_all();
    usleep(SETTLING_US);
    read_all();
    make_change(STORE);
    read_all();
    settle();
    tell(other.socket, STORE);
    read_pieces(0, PIECES, 1);
    await_change();
    read_all();
    make_change(STORE);
    end();
}
