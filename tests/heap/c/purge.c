/* The thread of SHM_PURGE_DELAY in a host's life. The arguments are the library and a case. */
#include <dirent.h>
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <sys/stat.h>

#include "expect.h"

#define CALL(name) ((__typeof__(name) *)dlsym(library, #name))

static void *library;

static int threads(void) {
    struct stat task;
    EXPECT(stat("/proc/self/task", &task) == 0);
    return (int)task.st_nlink - 2;
}

static size_t resident(void) {
    struct stat file;
    EXPECT(stat(getenv("SHM_FILE"), &file) == 0);
    return (size_t)file.st_blocks * 512;
}

/* The alarm in `main` ends a wait that is in vain. */
#define AWAIT(condition)                                                                                     \
    while (!(condition)) usleep(2000)

static void load(const char *path) {
    EXPECT((library = dlopen(path, RTLD_NOW)) && CALL(shm_init)(NULL, NULL) && threads() == 2);
}

static void burst_goes_back(void) {
    static shm_offt blocks[4096];
    for (int i = 0; i < 4096; i++) EXPECT(blocks[i] = CALL(shm_malloc)(i % 64 ? 4096 : MIB / 4));
    EXPECT(resident() > 30 * MIB);
    for (int i = 0; i < 4096; i++) CALL(shm_free)(blocks[i]);
    AWAIT(resident() < 3 * MIB);
    EXPECT(CALL(shm_check)());
}

static void *finish_later(void *unused) {
    usleep(100000);
    burst_goes_back();
    return unused;
}

int main(int argc, char **argv) {
    EXPECT(argc == 3);
    alarm(60);
    load(argv[1]);
    if (strcmp(argv[2], "idle") == 0) {
        burst_goes_back();
        CALL(shm_deinit)();
        AWAIT(threads() == 1);
    } else if (strcmp(argv[2], "signals") == 0) {
        /* A thread that did not block it would die of it, and the process too. */
        sigset_t set;
        EXPECT(sigemptyset(&set) == 0 && sigaddset(&set, SIGUSR1) == 0 && sigprocmask(SIG_BLOCK, &set, NULL) == 0);
        burst_goes_back();
        EXPECT(kill(getpid(), SIGUSR1) == 0 && usleep(50000) == 0 && sigwaitinfo(&set, NULL) == SIGUSR1);
    } else if (strcmp(argv[2], "fork") == 0) {
        int closed[2];
        EXPECT(pipe(closed) == 0);
        pid_t child = fork();
        if (child == 0) {
            alarm(60);
            EXPECT(read(closed[0], &(char){0}, 1) == 1);
            burst_goes_back();
            exit(0);
        }
        /* A child that has made no call is not attached. */
        struct shm_heap_stats stats;
        EXPECT(usleep(100000) == 0 && CALL(shm_get_stats)(&stats, sizeof stats) && stats.attached_processes == 1);
        CALL(shm_deinit)();
        EXPECT(write(closed[1], "", 1) == 1 && succeeds(child));
    } else if (strcmp(argv[2], "dlclose") == 0) {
        EXPECT(dlclose(library) == 0 && !dlopen(argv[1], RTLD_NOW | RTLD_NOLOAD));
        AWAIT(threads() == 1);
        pid_t child = fork();
        if (child == 0) _exit(threads() != 1);
        EXPECT(succeeds(child));
    } else {
        pid_t child = fork();
        if (child == 0) {
            pthread_t worker;
            EXPECT(pthread_create(&worker, NULL, finish_later, NULL) == 0);
            pthread_exit(NULL);
        }
        CALL(shm_deinit)();
        /* Nothing else would end a child whose last thread blocks every signal. */
        int status = -1;
        for (int tries = 0; tries < 5000 && waitpid(child, &status, WNOHANG) == 0; tries++) usleep(10000);
        EXPECT(status != -1 || kill(child, SIGKILL) == 0);
        EXPECT(status == 0);
    }
    return 0;
}
