/* fork, vfork, exec and the ways of leaving. */
#include "probe.h"

#include "busy.h"
#include <spawn.h>

static void fork_readers(void) {
    for (unsigned round = 0; round < 30; round++) {
        CHECK(IN_CHILD({
            int large = open_file("large", O_RDONLY);
            for (int step = 0; step < 10; step++) read_somewhere(large, &round);
        }) == 0);
    }
}

SCENARIO(fork_beside_reading_threads) { beside_readers(fork_readers); }

static volatile sig_atomic_t forks, is_child;

/* Both processes return into the read that the signal interrupted. */
static void fork_here(int number) {
    (void)number;
    int saved = errno;
    if (forks < 20) {
        forks++;
        is_child = _Fork() == 0;
    }
    errno = saved;
}

SCENARIO(fork_during_a_read) {
    int large = open_file("large", O_RDONLY), status;
    unsigned seed = 1;
    every(2000, fork_here);
    while (!is_child && (forks < 20 || busy_reads < 200)) read_somewhere(large, &seed);
    every(0, SIG_IGN);
    for (int step = 0; step < 20; step++) read_somewhere(large, &seed);
    if (is_child) _exit(0);
    while (wait(&status) > 0) CHECK(status == 0);
}

SCENARIO(scan_stdin) { scan(0, DATA); }

SCENARIO(a_vfork_child_leaves_its_parents_descriptors_alone) {
    int fd = open_cached(O_RDONLY), other = open_file("other", O_RDONLY);
    int blind = open_file("data", O_WRONLY);
    char byte;
    pid_t child = vfork();
    if (child == 0) {
        dup2(fd, 0);
        dup2(fd, blind);
        dup2(other, fd);
        check_block(blind, DATA, 0);
        check_block(fd, OTHER, 0);
        close(other);
        exec_scenario("scan_stdin");
    }
    CHECK(status_of(child) == 0);
    SHOW(read(blind, &byte, 1));
    SHOW(read(0, &byte, 1));
    scan(fd, DATA);
    scan(other, OTHER);
}

SCENARIO(a_vfork_childs_exit_does_not_end_its_parents_caching) {
    int fd = open_cached(O_RDONLY);
    pid_t child = vfork();
    if (child == 0) {
        close(2);
        _exit(0);
    }
    CHECK(status_of(child) == 0);
    scan(fd, DATA);
}

SCENARIO(spawned_programs_share_the_cache) {
    char *words[] = {program, "scan_stdin", NULL};
    posix_spawn_file_actions_t actions;
    pid_t child;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, open_cached(O_RDONLY), 0);
    CHECK(posix_spawn(&child, program, &actions, NULL, words, environ) == 0);
    CHECK(status_of(child) == 0);
}

SCENARIO(a_child_reads_on_after_its_parent_has_gone) {
    int fd = open_cached(O_RDONLY), ends[2];
    char byte;
    CHECK(pipe(ends) == 0);
    if (fork() != 0) return;
    close(ends[1]);
    CHECK(read(ends[0], &byte, 1) == 0);
    scan(fd, DATA);
    SAY("done\n");
}

SCENARIO(a_failed_exec_changes_nothing) {
    int fd = open_cached(O_RDONLY);
    SHOW(execl("missing", "missing", NULL));
    SHOW(execvp("no such program", arguments));
    scan(fd, DATA);
}

SCENARIO(show_invocation) {
    for (char **word = arguments; *word; word++) SAY("[%s]", *word);
    SAY(" %s\n", getenv("GIVEN") ?: "inherited");
}

SCENARIO(every_kind_of_exec_passes_its_arguments_on) {
    char *name = "show_invocation", *given[] = {"GIVEN=given", NULL};
    char *words[] = {program, name, "a", "", NULL};
    scan(open_cached(O_RDONLY), DATA);
    SHOW(IN_CHILD(execl(program, program, name, "1", "2", "3", "4", "5", "6", "7", NULL)));
    SHOW(IN_CHILD(execlp(program, program, name, "1", "2", "3", "4", "5", NULL)));
    SHOW(IN_CHILD(execle(program, program, name, "1", "2", "3", "4", NULL, given)));
    SHOW(IN_CHILD(execv(program, words)));
    SHOW(IN_CHILD(execvp(program, words)));
    SHOW(IN_CHILD(execve(program, words, given)));
    SHOW(IN_CHILD(execvpe(program, words, given)));
    SHOW(IN_CHILD(fexecve(open_file(program, O_RDONLY), words, given)));
}

SCENARIO(the_library_has_no_threads_children_or_handlers) {
    struct stat tasks;
    struct sigaction action;
    sigset_t blocked;
    scan(open_cached(O_RDONLY), DATA);
    CHECK(stat("/proc/self/task", &tasks) == 0);
    SHOW(tasks.st_nlink);
    SHOW(waitpid(-1, NULL, WNOHANG | __WALL));
    sigprocmask(SIG_BLOCK, NULL, &blocked);
    for (int number = 1; number < 32; number++) {
        CHECK(sigaction(number, NULL, &action) == 0);
        SAY("%d: %d %d\n", number, action.sa_handler == SIG_DFL, sigismember(&blocked, number));
    }
}

static void read_at_thread_exit(void *unused) {
    (void)unused;
    scan_data();
}

static void *read_now_and_at_exit(void *key) {
    scan_data();
    pthread_setspecific(*(pthread_key_t *)key, key);
    return NULL;
}

SCENARIO(exit_handlers_and_thread_destructors_are_served) {
    pthread_key_t key;
    atexit(scan_data);
    scan_data();
    pthread_key_create(&key, read_at_thread_exit);
    join_thread(start_thread(read_now_and_at_exit, &key));
}

SCENARIO(exit_beside_reading_threads) {
    for (long i = 0; i < READERS; i++) start_thread(read_until_stopped, (void *)i);
    while (busy_reads < 200) usleep(1000);
}

SCENARIO(the_child_of_a_raw_fork_is_served) {
    int fd = open_cached(O_RDONLY);
    pid_t child = syscall(SYS_fork);
    if (child == 0) {
        scan(fd, DATA);
        _exit(0);
    }
    CHECK(status_of(child) == 0);
    scan(fd, DATA);
}

/* libc puts /dev/null on the first three descriptors without going through a hook. */
SCENARIO(a_daemon_loses_its_stdin_and_keeps_its_cache) {
    int fd = open_cached(O_RDONLY), output = dup(1);
    char byte;
    CHECK(dup2(fd, 0) == 0);
    scan(0, DATA);
    CHECK(daemon(1, 0) == 0 && dup2(output, 1) == 1);
    SHOW(read(0, &byte, 1));
    scan_from_cache(fd, DATA);
    SAY("done\n");
}
