/*
 * Times the start and exit of a process that reads nothing.
 *
 *   starts PROGRAM COUNT
 */
#include "probe.h"

#include <dlfcn.h>
#include <spawn.h>
#include <sys/wait.h>

int main(int argc, char **argv)
{
    require(argc == 3, "arguments (see starts.c)");
    /* The children report nothing, so this is what shows that their preload can be loaded. */
    const char *preload = getenv("LD_PRELOAD");
    require(!preload || dlopen(preload, RTLD_LAZY | RTLD_NOLOAD), "the preload is not loaded");

    uint64_t count = number(argv[2]);
    char *arguments[] = {argv[1], NULL};
    double started = now();
    for (uint64_t i = 0; i < count; i++) {
        pid_t child;
        int status;
        require(!posix_spawn(&child, argv[1], NULL, NULL, arguments, environ), "posix_spawn");
        require(waitpid(child, &status, 0) == child && status == 0, argv[1]);
    }
    print_result(now() - started, user_seconds(), count, 0);
}
