/* A program for another libc or word size, which uses the names that the library hooks. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int count, char **words) {
    unsigned char bytes[3];
    int fd = open64("data", O_RDONLY);
    FILE *stream = fopen("other", "r");
    if (pread64(fd, bytes, 2, 100) != 2 || read(dup(fd), bytes + 2, 1) != 1 || close(fd)) return 1;
    dprintf(1, "%d %d %d %d %g:", bytes[0], bytes[1], bytes[2], getc(stream), 0.5);
    for (int i = 1; i < count; i++) printf(" %s", words[i]);
    printf(" %s\n", getenv("MARK") ?: "-");
    return fclose(stream);
}
