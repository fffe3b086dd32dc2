/* Ways of ending, for the tests of the report. Each makes one pass of misses and one of hits. */
#include "probe.h"

static void read_twice(void) {
    scan_data();
    scan_data();
}

static void close_stderr(void) { fclose(stderr); }

#define ENDING(name, ...) \
    SCENARIO(name) { \
        read_twice(); \
        __VA_ARGS__; \
    }

SCENARIO(do_nothing) {}
ENDING(by_return)
ENDING(by_exit, exit(0))
ENDING(by_underscore_exit, _exit(0))
ENDING(by_capital_exit, _Exit(0))
ENDING(by_quick_exit, quick_exit(0))
ENDING(by_pthread_exit, pthread_exit(NULL))
ENDING(by_execl, exec_scenario("do_nothing"))
ENDING(by_execv, execv(program, (char *[]){program, "do_nothing", NULL}))
ENDING(by_execvp, execvp(program, (char *[]){program, "do_nothing", NULL}))
ENDING(after_close_of_stderr, close(2))
ENDING(after_fclose_of_stderr_at_exit, atexit(close_stderr))
ENDING(after_closefrom, closefrom(0))
ENDING(after_an_idle_child, CHECK(IN_CHILD(exit(0)) == 0))
ENDING(after_a_reading_child, CHECK(IN_CHILD(scan_data()) == 0))
ENDING(in_another_folder, CHECK(mkdir("elsewhere", 0700) == 0 && chdir("elsewhere") == 0))
ENDING(without_environment, clearenv())

static int open_victim(void) { return open_file("victim", O_CREAT | O_WRONLY); }

ENDING(with_a_file_opened_on_2, close(2); CHECK(open_victim() == 2))
ENDING(with_a_file_duplicated_to_2, CHECK(dup2(open_victim(), 2) == 2))
ENDING(with_a_file_on_2_by_raw_calls, CHECK(syscall(SYS_dup2, open_victim(), 2) == 2))
ENDING(with_stderr_reopened, CHECK(freopen("victim", "w", stderr)))

SCENARIO(with_a_file_on_2_before_any_read) {
    close(2);
    CHECK(open_victim() == 2);
    read_twice();
}

SCENARIO(started_without_stderr) {
    close(2);
    exec_scenario("with_a_file_on_2_before_any_read");
}

SCENARIO(close_stderr_and_wait) {
    char byte;
    read_twice();
    close(2);
    CHECK(read(0, &byte, 1) == 0);
}

/* The child waits for its parent, which waits for the end of the child's stderr. */
SCENARIO(wait_for_the_end_of_a_childs_stderr) {
    int errors[2], input[2];
    char bytes[BLOCK];
    CHECK(pipe2(errors, O_CLOEXEC) == 0 && pipe2(input, O_CLOEXEC) == 0);
    pid_t child = fork();
    if (child == 0) {
        dup2(input[0], 0), dup2(errors[1], 2);
        exec_scenario("close_stderr_and_wait");
    }
    close(errors[1]);
    for (ssize_t length; (length = read(errors[0], bytes, BLOCK)) > 0;)
        CHECK(write(2, bytes, length) == length);
    close(input[1]);
    CHECK(status_of(child) == 0);
}

SCENARIO(with_nobody_reading_stderr) {
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], 2) == 2);
    signal(SIGPIPE, SIG_DFL);
    exec_scenario("by_return");
}
