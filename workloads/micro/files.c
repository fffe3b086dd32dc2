/*
 * Makes, or times the reading of, many small files, a thousand to a folder.
 *
 *   files make|read FOLDER COUNT SIZE
 *
 * Reading fails if the process's own memory grew with the number of files.
 */
#include "probe.h"

enum { PER_FOLDER = 1000, MAX_SIZE = 4096, MAX_PRIVATE_KIB = 16 * 1024 };

static long private_kib(void)
{
    FILE *status = fopen("/proc/self/status", "r");
    require(status, "/proc/self/status");
    char line[256];
    long kib = -1;
    while (fgets(line, sizeof line, status))
        sscanf(line, "RssAnon: %ld", &kib);
    fclose(status);
    require(kib >= 0, "RssAnon");
    return kib;
}

static void make_file(const char *path, uint64_t index, size_t size)
{
    uint64_t words[MAX_SIZE / 8];
    for (size_t i = 0; i < (size + 7) / 8; i++)
        words[i] = index + i;
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0644);
    require(fd >= 0 && write(fd, words, size) == (ssize_t)size && !close(fd), path);
}

static uint64_t read_file(const char *path, uint64_t checksum, size_t size)
{
    char bytes[MAX_SIZE];
    int fd = open(path, O_RDONLY | O_NOATIME);
    require(fd >= 0 && read(fd, bytes, sizeof bytes) == (ssize_t)size && !close(fd), path);
    return fold(checksum, bytes, size);
}

int main(int argc, char **argv)
{
    require(argc == 5, "arguments (see files.c)");
    bool making = !strcmp(argv[1], "make");
    uint64_t count = number(argv[3]), size = number(argv[4]), checksum = 0;
    require(count && size >= 8 && size <= MAX_SIZE, "the sizes");
    require(!chdir(argv[2]), argv[2]);

    double started = now();
    for (uint64_t i = 0; i < count; i++) {
        char path[64];
        int length = sprintf(path, "%" PRIu64, i / PER_FOLDER);
        if (making && i % PER_FOLDER == 0)
            require(!mkdir(path, 0755) || errno == EEXIST, path);
        sprintf(path + length, "/%" PRIu64, i % PER_FOLDER);
        if (making)
            make_file(path, i, size);
        else
            checksum = read_file(path, checksum, size);
    }
    double seconds = now() - started;
    require(private_kib() <= MAX_PRIVATE_KIB, "private memory stays under 16 MiB");
    print_result(seconds, user_seconds(), count, checksum);
}
