/* A program is a list of cases, of which its first argument picks one. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>
#include <vmalloc.h>

#define EXPECT(condition) assert(condition)

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define CASE(name)                                                                                 \
    if (strcmp(argv[1], #name) == 0) return name(argv + 2), 0

static inline Vmstat_t stat_of(Vmalloc_t *vm) {
    Vmstat_t stat;
    EXPECT(vmstat(vm, &stat) == 0);
    return stat;
}

static inline int all_are(const void *block, size_t len, int byte) {
    for (size_t i = 0; i < len; i++)
        if (((const unsigned char *)block)[i] != (unsigned char)byte) return 0;
    return 1;
}

static inline int status_of(pid_t child) {
    int status;
    EXPECT(child > 0 && waitpid(child, &status, 0) == child);
    return status;
}

/* Allocates, resizes and frees at random in a region, or through malloc for NULL, and verifies that
 * nobody else writes to its blocks. It leaves none. */
static inline void churn(Vmalloc_t *vm, unsigned seed, long steps) {
    struct { unsigned char *at; size_t size; } slots[64] = {{0, 0}};
    int stamp = 1 + seed % 255;
    for (long step = 0; step < steps + 64; step++) {
        unsigned index = step < steps ? (unsigned)rand_r(&seed) % 64 : (unsigned)(step - steps);
        size_t size = step < steps && rand_r(&seed) % 3 ? 1 + rand_r(&seed) % 300 : 0;
        unsigned char *at = slots[index].at;
        EXPECT(all_are(at, slots[index].size, stamp));
        if (size == 0) {
            if (vm) EXPECT(vmfree(vm, at) == 0);
            else free(at);
            at = NULL;
        } else {
            at = vm ? vmresize(vm, at, size, VM_RSCOPY) : realloc(at, size);
            EXPECT(at && all_are(at, size < slots[index].size ? size : slots[index].size, stamp));
            memset(at, stamp, size);
        }
        slots[index].at = at, slots[index].size = size;
    }
}

static inline void *churn_thread(void *vm) {
    static unsigned seed;
    churn(vm, __atomic_add_fetch(&seed, 1, __ATOMIC_RELAXED) + 16 * getpid(), 60000);
    return NULL;
}

/* Runs four churning threads, and meanwhile forks children that churn too. */
static inline void churn_and_fork(Vmalloc_t *vm, int children) {
    pthread_t threads[4];
    for (size_t i = 0; i < COUNT(threads); i++) EXPECT(!pthread_create(&threads[i], NULL, churn_thread, vm));
    for (int i = 0; i < children; i++) {
        pid_t child = fork();
        if (child == 0) alarm(20), churn(vm, 200 + i, 200), _exit(0);
        EXPECT(status_of(child) == 0);
    }
    for (size_t i = 0; i < COUNT(threads); i++) EXPECT(!pthread_join(threads[i], NULL));
}
