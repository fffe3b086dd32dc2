/* Readers that step over blocks of "large". */
#include "probe.h"

/* The arguments are the first block, the step and the count. */
SCENARIO(step_through) {
    int fd = open_file("large", O_RDONLY);
    for (int done = 0; done < atoi(arguments[2]); done++)
        check_block(fd, DATA, atoi(arguments[0]) + done * atoi(arguments[1]));
}
