/* Every name under which glibc offers opening, reading and seeking. */
#include "probe.h"

#include <locale.h>
#include <wchar.h>

int __open_2(const char *, int), __open64_2(const char *, int);
int __openat_2(int, const char *, int), __openat64_2(int, const char *, int);
ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __pread_chk(int, void *, size_t, off_t, size_t);
ssize_t __pread64_chk(int, void *, size_t, off_t, size_t);
size_t __fread_chk(void *, size_t, size_t, size_t, FILE *);

static char bytes[BLOCK];
static struct iovec parts[] = {{bytes, 100}, {NULL, 0}, {bytes + 100, BLOCK - 100}};

SCENARIO(every_name_of_open_is_served) {
    int folder = open_file(".", O_PATH);
    int opened[] = {
        open("data", O_RDONLY),
        open64("data", O_RDONLY),
        __open_2("data", O_RDONLY),
        __open64_2("data", O_RDONLY),
        openat(folder, "data", O_RDONLY),
        openat64(folder, "data", O_RDONLY),
        __openat_2(folder, "data", O_RDONLY),
        __openat64_2(folder, "data", O_RDONLY),
        syscall(SYS_openat, folder, "data", O_RDONLY),
    };
    for (size_t i = 0; i < sizeof opened / sizeof *opened; i++) scan(SHOW(opened[i]), DATA);
}

/* Two passes, in which `call` reads the block at `offset` of `fd`. */
#define READER(name, call) \
    SCENARIO(name) { \
        int fd = open_file("data", O_RDONLY); \
        for (int pass = 0; pass < 2; pass++) { \
            SHOW(lseek64(fd, 0, SEEK_SET)); \
            for (off_t offset = 0; offset <= SIZE; offset += BLOCK) { \
                SHOW_READ(bytes, call); \
                SHOW(syscall(SYS_lseek, fd, 0, SEEK_CUR)); \
            } \
        } \
    }

READER(read_is_served, read(fd, bytes, BLOCK))
READER(fortified_read_is_served, __read_chk(fd, bytes, BLOCK, BLOCK))
READER(pread_is_served, pread(fd, bytes, BLOCK, offset))
READER(pread64_is_served, pread64(fd, bytes, BLOCK, offset))
READER(fortified_pread_is_served, __pread_chk(fd, bytes, BLOCK, offset, BLOCK))
READER(fortified_pread64_is_served, __pread64_chk(fd, bytes, BLOCK, offset, BLOCK))
READER(readv_is_served, readv(fd, parts, 3))
READER(preadv_is_served, preadv(fd, parts, 3, offset))
READER(preadv64_is_served, preadv64(fd, parts, 3, offset))
READER(preadv2_is_served, preadv2(fd, parts, 3, offset, 0))
READER(preadv64v2_is_served_at_the_file_offset, preadv64v2(fd, parts, 3, -1, 0))

/* Two passes, in which `call` reads on from `stream` and gives 0 at the end. */
#define STREAM_READER(name, call) \
    SCENARIO(name) { \
        for (int pass = 0; pass < 2; pass++) { \
            FILE *stream = fopen("data", "r"); \
            uint64_t hash = 0; \
            for (long result; (result = (call)) != 0;) \
                hash = hash * 31 + result + (result == BLOCK ? hash_of(bytes, BLOCK) : 0); \
            SAY("%016lx at %ld, end %d\n", hash, ftell(stream), feof(stream)); \
            SHOW(fclose(stream)); \
        } \
    }

static long next_line(FILE *stream) {
    static char *line;
    static size_t room;
    ssize_t length = getline(&line, &room, stream);
    return length < 0 ? 0 : hash_of(line, length) | 1;
}

STREAM_READER(fread_is_served, fread(bytes, 1, BLOCK, stream))
STREAM_READER(fread_unlocked_is_served, fread_unlocked(bytes, 1, BLOCK, stream))
STREAM_READER(fortified_fread_is_served, __fread_chk(bytes, BLOCK, 1, BLOCK, stream))
STREAM_READER(fgets_is_served, fgets(bytes, 80, stream) ? hash_of(bytes, 80) | 1 : 0)
STREAM_READER(getc_is_served, getc(stream) + 1)
STREAM_READER(getline_is_served, next_line(stream))

SCENARIO(wide_streams_are_served) {
    CHECK(setlocale(LC_ALL, "C.UTF-8"));
    for (int pass = 0; pass < 2; pass++) {
        FILE *stream = fopen("text", "r");
        uint64_t hash = 0;
        for (wint_t letter; (letter = fgetwc(stream)) != WEOF;) hash = hash * 31 + letter;
        SAY("%016lx at %ld\n", hash, ftell(stream));
        fclose(stream);
    }
}

SCENARIO(fortified_calls_still_abort) {
    int fd = open_cached(O_RDONLY);
    scan(fd, DATA);
    CHECK(WTERMSIG(IN_CHILD(__read_chk(fd, bytes, 200, 100))) == SIGABRT);
    CHECK(WTERMSIG(IN_CHILD(__pread_chk(fd, bytes, 200, 0, 100))) == SIGABRT);
    CHECK(WTERMSIG(IN_CHILD(__pread64_chk(fd, bytes, 200, 0, 100))) == SIGABRT);
    CHECK(WTERMSIG(IN_CHILD(__fread_chk(bytes, 100, 1, 200, fdopen(fd, "r")))) == SIGABRT);
    CHECK(WTERMSIG(IN_CHILD(__open_2("new", O_CREAT | O_RDWR))) == SIGABRT);
    CHECK(WTERMSIG(IN_CHILD(__openat_2(AT_FDCWD, "new", O_CREAT | O_RDWR))) == SIGABRT);
}
