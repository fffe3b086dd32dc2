/* A probe is a set of scenarios: `probe NAME [ARGUMENT...]` runs one. */
#pragma once
#include "check.h"

struct scenario {
    const char *name;
    void (*run)(void);
};

#define SCENARIO(name) \
    static void name(void); \
    static const struct scenario name##_entry = {#name, name}; \
    __attribute__((used, section("scenarios"))) static const struct scenario *name##_link = \
        &name##_entry; \
    static void name(void)

extern const struct scenario *__start_scenarios[], *__stop_scenarios[];

static char *program, **arguments;
static int errno_at_start;

/* Replaces the process by another scenario of this probe. */
static inline void exec_scenario(const char *name) {
    CHECK(execl(program, program, name, NULL) == 0);
}

/* Runs another scenario of this probe to its end, without the preload. */
static inline void run_outsider(const char *name) {
    CHECK(IN_CHILD(unsetenv("LD_PRELOAD"), exec_scenario(name)) == 0);
}

int main(int count, char **words) {
    errno_at_start = errno;
    CHECK(count >= 2);
    program = words[0];
    arguments = words + 2;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    for (const struct scenario **next = __start_scenarios; next < __stop_scenarios; next++) {
        if (strcmp((*next)->name, words[1]) == 0) {
            (*next)->run();
            return 0;
        }
    }
    SAY("no scenario %s\n", words[1]);
    return 2;
}
