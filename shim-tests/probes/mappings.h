/* What probes use to walk a mapped file, and to see the library's watcher. */
#pragma once
#include "probe.h"

#include <dirent.h>

enum { MIB = 1 << 20 };

struct mapping {
    char *bytes;
    size_t size;
};

static inline struct mapping map_file(const char *path, int protection, int flags) {
    struct stat status;
    int fd = open_file(path, O_RDONLY);
    CHECK(fstat(fd, &status) == 0);
    char *bytes = mmap(NULL, status.st_size, protection, flags, fd, 0);
    CHECK(bytes != MAP_FAILED && close(fd) == 0);
    return (struct mapping){bytes, status.st_size};
}

static inline void check_page(const char *bytes, size_t offset) {
    CHECK(has_pattern(bytes + offset, 8, DATA, offset));
}

/* Pauses as a program that computes would, so that a busy machine has time for the watcher. */
static inline void sweep(const char *bytes, size_t start, size_t end) {
    for (size_t offset = start; offset < end; offset += BLOCK) {
        check_page(bytes, offset);
        if (offset % MIB == 0 && is_preloaded()) usleep(1000);
    }
}

/* The watcher's id, or 0. Only /proc shows it. */
static inline int watcher(void) {
    int found = 0;
    DIR *tasks = opendir("/proc/self/task");
    CHECK(tasks);
    for (struct dirent *task; (task = readdir(tasks));) {
        char path[300], name[32] = "";
        sprintf(path, "/proc/self/task/%s/comm", task->d_name);
        int fd = syscall(SYS_open, path, O_RDONLY);
        if (fd < 0) continue;
        if (syscall(SYS_read, fd, name, sizeof name - 1) > 0 && strcmp(name, "pcc-watcher\n") == 0)
            found = atoi(task->d_name);
        close(fd);
    }
    closedir(tasks);
    return found;
}

static inline void expect_watcher(int is_there) { CHECK(!!watcher() == (is_there && is_preloaded())); }
