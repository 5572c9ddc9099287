/* threads LIBRARY CASE: threads that start and end around a library that is loaded with dlopen. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/membarrier.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/syscall.h>

#include "expect.h"

/* It stands in for glibc's, which pthread_setspecific calls for a key from 32 up. */
static _Thread_local volatile unsigned long private_calls;
void *__libc_calloc(size_t count, size_t size);
void *calloc(size_t count, size_t size) {
    private_calls++;
    return __libc_calloc(count, size);
}

static const char *path;
static void *library;
static struct {
    __typeof__(shm_init) *shm_init;
    __typeof__(shm_deinit) *shm_deinit;
    __typeof__(shm_last_error) *shm_last_error;
    __typeof__(shm_malloc) *shm_malloc;
    __typeof__(shm_free) *shm_free;
} lib;

#define LOAD(name) EXPECT((lib.name = (__typeof__(name) *)dlsym(library, #name)) != NULL)

static void load(void) {
    EXPECT((library = dlopen(path, RTLD_NOW)) != NULL);
    LOAD(shm_init), LOAD(shm_deinit), LOAD(shm_last_error), LOAD(shm_malloc), LOAD(shm_free);
}

static void open_heap(void) {
    load();
    EXPECT(lib.shm_init(NULL, NULL));
}

static void unload(void) {
    lib.shm_deinit();
    EXPECT(dlclose(library) == 0 && dlopen(path, RTLD_NOW | RTLD_NOLOAD) == NULL);
}

/* Makes enough calls to get a cache, and returns the block that is on top of it. */
static shm_offt warm_up(void) {
    shm_offt block = SHM_NULL;
    for (int i = 0; i < 100; i++) {
        EXPECT((block = lib.shm_malloc(64)) != SHM_NULL);
        lib.shm_free(block);
    }
    return block;
}

/* Set by `work`. */
static shm_offt cached;
static pthread_t worker;

static void *work(void *unused) {
    EXPECT(*lib.shm_last_error() == 0);
    cached = warm_up(), worker = pthread_self();
    EXPECT(*lib.shm_last_error() == 0);
    EXPECT(lib.shm_malloc(SIZE_MAX) == SHM_NULL && *lib.shm_last_error() != 0);
    EXPECT(private_calls == 0);
    return unused;
}

static sem_t worked, may_end;

static void *work_and_wait(void *unused) {
    work(NULL);
    EXPECT(sem_post(&worked) == 0 && sem_wait(&may_end) == 0);
    return unused;
}

static void *only_wait(void *unused) {
    EXPECT(sem_wait(&may_end) == 0);
    return unused;
}

static pthread_t start(void *(*routine)(void *)) {
    pthread_t thread;
    EXPECT(pthread_create(&thread, NULL, routine, NULL) == 0);
    return thread;
}

static void join(pthread_t thread) {
    EXPECT(pthread_join(thread, NULL) == 0);
}

static pthread_key_t new_key(void (*destructor)(void *)) {
    pthread_key_t key;
    EXPECT(pthread_key_create(&key, destructor) == 0);
    return key;
}

static void end_after_unloading(void) {
    pthread_key_t first_free = new_key(NULL);
    pthread_key_delete(first_free);
    for (int round = 0; round < 3; round++) {
        open_heap();
        pthread_t thread = start(work_and_wait);
        sem_wait(&worked);
        unload();
        sem_post(&may_end);
        join(thread);
    }
    EXPECT(new_key(NULL) == first_free);
}

/* With no destructor, a thread inherits the slot of the last one on its stack, but not its error. */
static void load_late(void) {
    while (new_key(NULL) < 40) {
    }
    open_heap();
    join(start(work));
    pthread_t first = worker;
    shm_offt left = cached;
    join(start(work));
    EXPECT(pthread_equal(worker, first) && cached == left);
}

static pthread_key_t own_key;
static int rounds;

/* It runs in every round of destructors, so also after the library's last. */
static void destructor(void *value) {
    if (rounds++ == 0)
        EXPECT(*lib.shm_last_error() != 0);
    warm_up();
    pthread_setspecific(own_key, value);
}

static void *work_with_destructor(void *unused) {
    pthread_setspecific(own_key, &own_key);
    return work(unused);
}

static void call_in_destructors(void) {
    open_heap();
    own_key = new_key(destructor);
    for (int i = 0; i < 3; i++) {
        rounds = 0;
        join(start(work_with_destructor));
        EXPECT(rounds >= 4);
    }
}

static void reuse_a_stack_after_fork(void) {
    open_heap();
    pthread_t thread = start(work_and_wait);
    sem_wait(&worked);
    shm_offt in_parents_cache = cached;
    pid_t child = fork();
    if (child == 0) {
        join(start(work));
        EXPECT(pthread_equal(worker, thread) && cached != in_parents_cache);
        _exit(0);
    }
    EXPECT(succeeds(child));
    sem_post(&may_end);
    join(thread);
}

static bool is_registered(void) {
    return syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0) == 0;
}

static void register_only_alone(void) {
    long commands = syscall(SYS_membarrier, MEMBARRIER_CMD_QUERY, 0, 0);
    bool possible = commands > 0 && (commands & MEMBARRIER_CMD_PRIVATE_EXPEDITED) && access("/proc/self", F_OK) == 0;
    pid_t child = fork();
    if (child == 0) {
        load();
        EXPECT(is_registered() == possible);
        _exit(0);
    }
    EXPECT(succeeds(child));

    pthread_t thread = start(only_wait);
    open_heap();
    warm_up();
    EXPECT(!is_registered());
    if ((child = fork()) == 0) {
        warm_up();
        EXPECT(is_registered() == possible);
        _exit(0);
    }
    EXPECT(succeeds(child));
    sem_post(&may_end);
    join(thread);
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {
        {"unload", end_after_unloading},    {"late", load_late},
        {"destructors", call_in_destructors}, {"fork", reuse_a_stack_after_fork},
        {"register", register_only_alone},
    };
    EXPECT(argc == 3 && sem_init(&worked, 0, 0) == 0 && sem_init(&may_end, 0, 0) == 0);
    path = argv[1];
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++)
        if (strcmp(argv[2], cases[i].name) == 0)
            return cases[i].run(), 0;
    return 1;
}
