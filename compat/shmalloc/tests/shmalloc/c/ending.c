/* `ending DEED WAIT`: PE 2 does the deed, while the others wait for it in one of several ways. */
#include <signal.h>

#include "scene.h"

static long flag;

static void on_signal(int signal) {
    flag = signal;
}

static void last_words(void) {
    shfree(shmalloc(8));
    printf("last words\n");
}

#define IS(index, word) (strcmp(argv[index], word) == 0)

int main(int argc, char **argv) {
    CHECK(argc == 3);
    if (IS(1, "absent") && strstr(getenv("SHM_ALLOC_JOB"), ":2"))
        return 0;
    if (IS(2, "atexit"))
        atexit(last_words);
    signal(SIGUSR1, on_signal);
    if (IS(2, "stubborn"))
        signal(SIGTERM, SIG_IGN);
    join();
    if (IS(2, "family") && fork() == 0 && setsid() > 0)
        execlp("sleep", "sleep", "100", NULL);
    printf("ready %d\n", me);
    shmem_barrier_all();

    if (me == 2) {
        long local = 0;
        if (IS(1, "return")) return 0;
        if (IS(1, "fail")) return 7;
        if (IS(1, "vanish")) _exit(0);
        if (IS(1, "die")) raise(SIGKILL);
        if (IS(1, "finalize")) return shmem_finalize(), 0;
        if (IS(1, "global0")) shmem_global_exit(0);
        if (IS(1, "global5")) shmem_global_exit(5);
        if (IS(1, "stack")) shmem_long_p(&local, 1, 0);
        if (IS(1, "nobody")) shmem_long_p(&flag, 1, pes);
    }
    if (IS(2, "barrier")) shmem_barrier_all();
    if (IS(2, "shmalloc")) shmalloc(8);
    if (IS(2, "timer")) signal(SIGALRM, on_signal), ualarm(50000, 0);
    if (IS(2, "flag") || IS(2, "family") || IS(2, "timer")) shmem_long_wait(&flag, 0);
    if (IS(2, "stubborn")) sleep(100);
    if (IS(1, "late")) {
        shmem_finalize();
        if (me == 2) return 9;
        usleep(300000);
    }
    printf("done %ld\n", flag);
    return 0;
}
