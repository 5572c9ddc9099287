/* signals LIBRARY interrupt|first: allocates in signal handlers, and counts private allocations. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <sys/time.h>

#include "expect.h"

/* These stand in for glibc's, in the library and the dynamic loader too. */
static _Thread_local volatile unsigned long private_calls;

#define COUNTED(result, name, parameters, arguments)                                                         \
    result __libc_##name parameters;                                                                         \
    result name parameters {                                                                                 \
        private_calls++;                                                                                     \
        return __libc_##name arguments;                                                                      \
    }
COUNTED(void *, malloc, (size_t size), (size))
COUNTED(void *, calloc, (size_t count, size_t size), (count, size))
COUNTED(void *, realloc, (void *old, size_t size), (old, size))
COUNTED(void *, memalign, (size_t alignment, size_t size), (alignment, size))

int posix_memalign(void **out, size_t alignment, size_t size) {
    return (*out = memalign(alignment, size)) ? 0 : ENOMEM;
}

static struct {
    __typeof__(shm_init) *shm_init;
    __typeof__(shm_last_error) *shm_last_error;
    __typeof__(ptr_malloc) *ptr_malloc;
    __typeof__(ptr_calloc) *ptr_calloc;
    __typeof__(ptr_realloc) *ptr_realloc;
    __typeof__(ptr_free) *ptr_free;
} lib;

#define LOAD(library, name) EXPECT((lib.name = (__typeof__(name) *)dlsym(library, #name)) != NULL)

enum { SLOTS = 64 };

/* The blocks of the main flow, or of the handlers. Each is filled with a byte of its own. */
struct hoard {
    int first_byte;
    unsigned seed;
    void *blocks[SLOTS];
    size_t sizes[SLOTS];
};

static struct hoard of_main = {.first_byte = 1, .seed = 1}, of_handler = {.first_byte = 1 + SLOTS, .seed = 2};
static volatile sig_atomic_t in_call, interruptions;

static size_t marked(size_t size) {
    return size < 64 ? size : 64;
}

static void step(struct hoard *hoard) {
    unsigned dice = (unsigned)rand_r(&hoard->seed), slot = dice % SLOTS, kind = dice / SLOTS % 4;
    /* Mostly two sizes, so that a handler meets the very cache that it interrupted. */
    size_t size = (size_t)16 << (dice >> 8) % (dice >> 16 & 15 ? 2 : 14), old_size = hoard->sizes[slot];
    int byte = hoard->first_byte + (int)slot;
    void *block = hoard->blocks[slot];
    EXPECT(all_are(block, byte, marked(old_size)));

    unsigned long before = private_calls;
    errno = EDOM;
    in_call++;
    if (kind != 0)
        lib.ptr_free(block);
    block = kind == 0 ? lib.ptr_realloc(block, size) : kind == 1 ? lib.ptr_calloc(size, 1) : lib.ptr_malloc(size);
    in_call--;
    EXPECT(block && errno == EDOM && private_calls == before);
    EXPECT(kind != 0 || all_are(block, byte, marked(size < old_size ? size : old_size)));
    EXPECT(kind != 1 || all_are(block, 0, marked(size)));
    hoard->blocks[slot] = memset(block, byte, marked(size));
    hoard->sizes[slot] = size;
}

static void release(struct hoard *hoard) {
    for (int slot = 0; slot < SLOTS; slot++) {
        lib.ptr_free(hoard->blocks[slot]);
        hoard->blocks[slot] = NULL;
        hoard->sizes[slot] = 0;
    }
}

static void on_timer(int number) {
    (void)number;
    int saved = errno;
    interruptions += in_call;
    for (int i = 0; i < 4; i++)
        step(&of_handler);
    errno = saved;
}

static void interrupt(void) {
    signal(SIGALRM, on_timer);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 50}, {0, 50}}, NULL);
    while (interruptions < 5000)
        step(&of_main);
    signal(SIGALRM, SIG_IGN);
    release(&of_main);
    release(&of_handler);
}

static void on_first(int number) {
    (void)number;
    unsigned long before = private_calls;
    for (int i = 0; i < 500; i++)
        step(&of_handler);
    release(&of_handler);
    /* Failing is as safe as succeeding, also where it searches the whole heap. */
    void *half = lib.ptr_malloc(16 * MIB);
    EXPECT(half && !lib.ptr_malloc(16 * MIB) && errno == ENOMEM && strstr(lib.shm_last_error(), "out of memory"));
    lib.ptr_free(half);
    lib.ptr_free(half);
    EXPECT(errno == EINVAL && private_calls == before);
}

static void *start_in_a_handler(void *unused) {
    raise(SIGUSR1);
    return unused;
}

static void first(void) {
    signal(SIGUSR1, on_first);
    start_in_a_handler(NULL);
    pthread_t thread;
    EXPECT(pthread_create(&thread, NULL, start_in_a_handler, NULL) == 0 && pthread_join(thread, NULL) == 0);
    /* Later children also clean up after the earlier ones. */
    for (int i = 0; i < 5; i++) {
        pid_t child = fork();
        if (child == 0)
            _exit(start_in_a_handler(NULL) != NULL);
        EXPECT(succeeds(child));
    }
}

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    void *library = dlopen(argv[1], RTLD_LAZY);
    EXPECT(library != NULL);
    LOAD(library, shm_init);
    LOAD(library, shm_last_error);
    LOAD(library, ptr_malloc);
    LOAD(library, ptr_calloc);
    LOAD(library, ptr_realloc);
    LOAD(library, ptr_free);
    /* Opening does allocate, which shows that the count sees the library. */
    unsigned long before = private_calls;
    EXPECT(lib.shm_init(NULL, NULL) && private_calls > before);
    (strcmp(argv[2], "first") == 0 ? first : interrupt)();
    return 0;
}
