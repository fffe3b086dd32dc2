/* Uses a file through one mapping, and prints a checksum of what it saw.
 *
 *   walk loop FILE PASSES      reads every cache line, in order
 *   walk random FILE PERCENT   reads one word of a random page, that many times per hundred pages
 */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum { WORDS_A_LINE = 8, WORDS_A_PAGE = 512 };

int main(int count, char **words) {
    if (count != 4 || (strcmp(words[1], "loop") && strcmp(words[1], "random"))) {
        fputs("usage: walk loop FILE PASSES | walk random FILE PERCENT\n", stderr);
        return 2;
    }
    struct stat status;
    const volatile uint64_t *data = MAP_FAILED;
    int fd = open(words[2], O_RDONLY);
    if (fd >= 0 && fstat(fd, &status) == 0)
        data = mmap(NULL, status.st_size, PROT_READ, MAP_SHARED, fd, 0);
    if (data == MAP_FAILED) {
        perror(words[2]);
        return 1;
    }
    uint64_t length = status.st_size / 8, times = atol(words[3]), sum = 0, state = 1;
    if (strcmp(words[1], "loop") == 0) {
        while (times--)
            for (uint64_t at = 0; at < length; at += WORDS_A_LINE) sum = sum * 31 + data[at];
    } else {
        for (times = length / WORDS_A_PAGE * times / 100; times > 0; times--) {
            state = state * 6364136223846793005 + 1442695040888963407;
            sum = sum * 31 + data[(state >> 24) % length];
        }
    }
    printf("%016" PRIx64 "\n", sum);
    return 0;
}
