/* Assertions and children for the drop-ins' test programs, which print nothing unless one fails. */
#ifndef CHECK_H
#define CHECK_H

#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)

#define CHECK(condition)                                                                                     \
    ((condition) ? (void)0                                                                                   \
                 : (fprintf(stderr, "%s:%d: not %s (errno %d)\n", __FILE__, __LINE__, #condition, errno), _exit(1)))

/* `failure` is true of a call that fails with this errno. */
#define CHECK_FAILS(failure, code) (errno = 0, CHECK(failure), CHECK(errno == (code)))

/* Runs the statements in a child that dies with its parent, and gives the child's pid. */
#define IN_CHILD(...)                                                                                        \
    ({                                                                                                       \
        pid_t forked = fork();                                                                               \
        CHECK(forked >= 0);                                                                                  \
        if (forked == 0) {                                                                                   \
            prctl(PR_SET_PDEATHSIG, SIGKILL);                                                                \
            __VA_ARGS__;                                                                                     \
            _exit(0);                                                                                        \
        }                                                                                                    \
        forked;                                                                                              \
    })

static inline int status_of(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return status;
}

static inline void kill_child(pid_t child) { CHECK(kill(child, SIGKILL) == 0 && status_of(child) == SIGKILL); }

static inline void join_all(void) {
    for (int status; wait(&status) > 0;) CHECK(status == 0);
}

static inline int is_filled(const void *memory, int byte, size_t size) {
    for (size_t at = 0; at < size; at++)
        if (((const unsigned char *)memory)[at] != (unsigned char)byte) return 0;
    return 1;
}

static inline size_t random_below(uint64_t *state, size_t limit) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state >> 24) % limit;
}

/* Runs the function that the first argument names, and ends a run that hangs. */
#define SCENE(name) (strcmp(argv[1], #name) == 0 ? alarm(100), name(), exit(0) : (void)0)

#endif
