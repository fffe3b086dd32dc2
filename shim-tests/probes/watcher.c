/* Calls that could tell that there is a second thread. Each must go as if there were none. */
#include "filter.h"
#include "mappings.h"

#include <grp.h>
#include <sched.h>
#include <sys/single_threaded.h>
#include <sys/sysinfo.h>

static struct mapping hollow;

/* Maps a file of holes that is larger than the memory. */
static void outgrow(void) {
    struct sysinfo info;
    int fd = open_file("hollow", O_RDWR | O_CREAT);
    CHECK(sysinfo(&info) == 0 && ftruncate(fd, info.totalram * info.mem_unit) == 0 && close(fd) == 0);
    hollow = map_file("hollow", PROT_READ, MAP_SHARED);
    for (size_t offset = 0; offset < MIB; offset += BLOCK) CHECK(hollow.bytes[offset] == 0);
}

static void start_watcher(void) {
    outgrow();
    expect_watcher(1);
}

/* A line of /proc/self/task/N/status is the same for the watcher, if there is one, as for the caller. */
static void expect_alike(const char *name) {
    char lines[2][256] = {"", ""}, path[64];
    int tasks[] = {gettid(), watcher() ?: gettid()};
    for (int i = 0; i < 2; i++) {
        sprintf(path, "/proc/self/task/%d/status", tasks[i]);
        FILE *file = fopen(path, "r");
        do CHECK(file && fgets(lines[i], sizeof *lines, file));
        while (strncmp(lines[i], name, strlen(name)));
        fclose(file);
    }
    CHECK(strcmp(lines[0], lines[1]) == 0);
}

SCENARIO(none_starts) {
    outgrow();
    expect_watcher(0);
}

SCENARIO(libc_takes_the_process_for_single_threaded) {
    start_watcher();
    SHOW(__libc_single_threaded);
    SHOW(munmap(hollow.bytes, hollow.size));
    expect_watcher(0);
}

static void check_descriptors(void) {
    int ends[2], locked = open_file("data", O_RDWR);
    CHECK(pipe2(ends, O_NONBLOCK) == 0 && lockf(locked, F_LOCK, 0) == 0);
    start_watcher();
    CHECK(close(ends[1]) == 0);
    SHOW(read(ends[0], &(char){0}, 1));
    SHOW(IN_CHILD(_exit(lockf(locked, F_TEST, 0) != 0)));
    for (size_t page = 0; page < 4000; page++) {
        KEEP(hollow.bytes[page * BLOCK]);
        CHECK(dup(0) == ends[1] && close(ends[1]) == 0);
    }
    show_descriptors();
}

SCENARIO(descriptors_and_locks_are_the_programs_alone) { check_descriptors(); }

SCENARIO(so_they_are_without_close_range) {
    filter(SYS_close_range, FAIL_WITH(ENOSYS));
    check_descriptors();
}

SCENARIO(a_child_has_no_watcher_until_it_maps) {
    start_watcher();
    for (int child = 0; child < 20; child++) CHECK(IN_CHILD(expect_watcher(0); KEEP(hollow.bytes[0])) == 0);
    SHOW(IN_CHILD(CHECK(munmap(hollow.bytes, hollow.size) == 0); start_watcher(), exit(3)));
    pid_t child = vfork();
    if (child == 0) _exit(setuid(getuid()));
    SHOW(status_of(child));
    SHOW(wait(NULL));
    expect_watcher(1);
}

SCENARIO(after_exec) { expect_watcher(0); }

SCENARIO(exec_ends_it) {
    start_watcher();
    SHOW(execl("/nonexistent", "", NULL));
    usleep(TICK);
    scan_data();
    expect_watcher(1);
    exec_scenario("after_exec");
}

static void say_goodbye(void) { SAY("atexit ran\n"); }

static void *outlive(void *unused) {
    usleep(TICK);
    return unused;
}

static void exit_unseen(long status) { __asm__ volatile("syscall" : : "a"(SYS_exit), "D"(status)); }

SCENARIO(the_process_ends_when_its_own_threads_do) {
    SHOW(IN_CHILD(start_watcher(), atexit(say_goodbye), exit(1)));
    SHOW(IN_CHILD(start_watcher(), _exit(2)));
    SHOW(IN_CHILD(start_watcher(), atexit(say_goodbye), pthread_exit(NULL)));
    SHOW(IN_CHILD(start_watcher(), atexit(say_goodbye), start_thread(outlive, NULL), pthread_exit(NULL)));
    SHOW(IN_CHILD(start_watcher(), syscall(SYS_exit, 3)));
    SHOW(IN_CHILD(start_watcher(), exit_unseen(4)));
}

SCENARIO(namespaces_can_be_made_and_entered) {
    start_watcher();
    for (int round = 0; round < 100; round++) CHECK(unshare(CLONE_THREAD) == 0);
    int mounts = open_file("/proc/self/ns/mnt", O_RDONLY), here = open_file(".", O_RDONLY);
    SHOW(setns(mounts, CLONE_NEWNS));
    SHOW(syscall(SYS_setns, mounts, CLONE_NEWNS));
    CHECK(fchdir(here) == 0);
    expect_watcher(1);
    SHOW(IN_CHILD(start_watcher(), SHOW(syscall(SYS_unshare, CLONE_NEWUSER))));
    SHOW(unshare(CLONE_NEWUSER));
    expect_alike("CapEff:");
}

SCENARIO(no_thread_keeps_old_credentials) {
    start_watcher();
    SHOW(setgroups(1, (gid_t[]){7}));
    expect_alike("Groups:");
    SHOW(prctl(PR_CAPBSET_DROP, 21, 0, 0, 0));
    expect_alike("CapBnd:");
    SHOW(setgid(65534));
    expect_alike("Gid:");
    SHOW(syscall(SYS_setgid, 65533));
    expect_alike("Gid:");
    expect_watcher(1);
    SHOW(setuid(65534));
    expect_alike("Uid:");
}

SCENARIO(no_thread_escapes_a_new_filter) {
    start_watcher();
    filter(SYS_mount, SECCOMP_RET_KILL_PROCESS);
    expect_watcher(1);
    expect_alike("NoNewPrivs:");
    expect_alike("Seccomp:");
    filter(SYS_clone, SECCOMP_RET_KILL_PROCESS);
    expect_watcher(0);
}

SCENARIO(the_strict_mode_kills_nobody) {
    SHOW(IN_CHILD(start_watcher(), prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT), syscall(SYS_exit, 5)));
}

/* libseccomp's usual action, which ends a process only if it has no other thread. */
SCENARIO(a_filter_that_kills_a_thread_ends_the_process) {
    SHOW(IN_CHILD(start_watcher(), filter(SYS_mount, SECCOMP_RET_KILL_THREAD), syscall(SYS_mount)));
}

/* libpsx signals each thread in /proc, and waits for all that stay there. */
SCENARIO(it_leaves_when_it_is_signalled) {
    start_watcher();
    if (watcher()) KEEP(syscall(SYS_tkill, watcher(), 0));
    CHECK(watcher() == 0);
}

SCENARIO(a_hole_stays_the_programs) {
    size_t size = 8 * MIB;
    int fd = open_file("hollow", O_RDWR | O_CREAT);
    char *hole = mmap(NULL, 64 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(hole != MAP_FAILED && ftruncate(fd, size) == 0 && munmap(hole, 64 * size) == 0);
    for (char *part = hole; part < hole + 64 * size; part += size) {
        CHECK(mmap(part, size, PROT_READ, MAP_SHARED | MAP_FIXED_NOREPLACE, fd, 0) == part);
        if (part == hole) scan_data();
    }
    start_watcher();
}

/* Its copy of the descriptor would be closed, which the daemon is told of. */
SCENARIO(it_waits_until_a_daemons_file_is_closed) {
    int far = open_file(arguments[0], O_WRONLY | O_CREAT);
    outgrow();
    expect_watcher(0);
    CHECK(close(far) == 0);
    start_watcher();
}

static void count_signal(int number) { SAY("handled %d\n", number); }

/* The kernel gives a process's signal to any thread that does not block it. */
SCENARIO(signals_wait_for_the_programs_threads) {
    int numbers[] = {SIGUSR1, SIGTERM, SIGSEGV, SIGBUS, SIGSYS, SIGTRAP, SIGRTMIN};
    start_watcher();
    for (size_t i = 0; i < sizeof numbers / sizeof *numbers; i++) {
        sigset_t set;
        sigemptyset(&set), sigaddset(&set, numbers[i]);
        signal(numbers[i], count_signal);
        CHECK(sigprocmask(SIG_BLOCK, &set, NULL) == 0 && kill(getpid(), numbers[i]) == 0);
        usleep(TICK);
        SHOW(sigtimedwait(&set, NULL, &(struct timespec){0, 0}));
    }
    expect_watcher(1);
}

static void *map_and_unmap(void *unused) {
    int fd = open_file("hollow", O_RDONLY);
    for (int round = 0; round < 50; round++) {
        char *bytes = mmap(NULL, round % 2 ? hollow.size : 2 * MIB, PROT_READ, MAP_PRIVATE, fd, 0);
        CHECK(bytes != MAP_FAILED && bytes[round * BLOCK] == 0);
        CHECK(setegid(getegid()) == 0 && munmap(bytes, round % 2 ? hollow.size : 2 * MIB) == 0);
    }
    return unused;
}

SCENARIO(threads_start_and_stop_it_at_once) {
    start_watcher();
    CHECK(munmap(hollow.bytes, hollow.size) == 0);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) threads[i] = start_thread(map_and_unmap, NULL);
    for (int i = 0; i < 4; i++) join_thread(threads[i]);
    expect_watcher(0);
    start_watcher();
}

SCENARIO(mapped_beside_a_thread) {
    join_thread(start_thread(outlive, NULL));
    check_descriptors();
}

/* Runs a scenario under a filter that nobody has tried, and that kills for what no thread needs. */
SCENARIO(under_an_unknown_filter) {
    filter(SYS_close_range, SECCOMP_RET_KILL_PROCESS);
    exec_scenario(arguments[0]);
}
