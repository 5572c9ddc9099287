/* Assertions for the test programs, which print nothing unless one fails. */
#ifndef EXPECT_H
#define EXPECT_H

#include <errno.h>
#include <shm_alloc.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)

static inline void expect(bool holds, const char *text, const char *file, int line) {
    if (!holds) {
        fprintf(stderr, "%s:%d: expected %s (errno %d)\n", file, line, text, errno);
        _exit(1);
    }
}

#define EXPECT(condition) expect((condition), #condition, __FILE__, __LINE__)

/* `failure` is true of a call that fails with this errno, and with a message that holds `cause`. */
#define EXPECT_FAILURE(failure, code, cause)                                                                 \
    do {                                                                                                     \
        errno = 0;                                                                                           \
        EXPECT(failure);                                                                                     \
        EXPECT(errno == (code));                                                                             \
        expect(strstr(shm_last_error(), (cause)) != NULL, (cause), shm_last_error(), __LINE__);              \
    } while (0)

static inline bool all_are(const void *memory, int byte, size_t size) {
    const unsigned char *bytes = (const unsigned char *)memory;
    return size == 0 || (bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

static inline bool succeeds(pid_t child) {
    int status = -1;
    return waitpid(child, &status, 0) == child && status == 0;
}

/* A macro, so that a program that loads the library late does not refer to these functions. */
#define EXPECT_LIVE_BLOCKS(count)                                                                            \
    do {                                                                                                     \
        struct shm_heap_stats now;                                                                           \
        EXPECT(shm_check() && shm_get_stats(&now, sizeof now) && now.live_blocks == (count));                \
    } while (0)

#endif
