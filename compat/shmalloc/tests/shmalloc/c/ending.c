/* `ending DEED WAIT`: PE 2 does the deed, while the others wait for it in one of several ways. */
#include <signal.h>

#include "scene.h"

static long flag, lock, sync_array[SHMEM_SYNC_SIZE], sums[4];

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
    if (me == 2 && strstr(argv[2], "lock"))
        shmem_set_lock(&lock);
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
        if (IS(1, "die inside")) ualarm(50000, 0), shmem_barrier(2, 0, 2, sync_array);
        if (IS(1, "wide")) shmem_barrier(0, 1, 3, sync_array);
        if (IS(1, "empty")) shmem_sync(2, 0, 0, sync_array);
        if (IS(1, "outside")) shmem_barrier(1, 1, 2, sync_array);
        if (IS(1, "root")) shmem_broadcast64(sums, sums, 1, 2, 2, 0, 2, sync_array);
        if (IS(1, "source")) shmem_long_sum_to_all(sums, &local, 1, 0, 0, pes, sums, sync_array);
        if (IS(1, "destination")) shmem_fcollect64(malloc(1 << 20), sums, 1, 0, 0, pes, sync_array);
        if (IS(1, "sync")) shmem_barrier(0, 0, pes, &local);
        if (IS(1, "stride")) shmem_alltoalls64(sums, sums, 0, 1, 1, 0, 0, pes, sync_array);
        if (IS(1, "count")) shmem_long_sum_to_all(sums, sums, 2, 0, 0, pes, sums, sync_array);
        if (IS(1, "unlock")) shmem_clear_lock(&lock);
        if (IS(1, "relock")) shmem_set_lock(&lock), shmem_set_lock(&lock);
    }
    if (IS(2, "sum")) shmem_long_sum_to_all(sums, sums, 1, 0, 0, pes, sums, sync_array);
    if (IS(2, "lock")) shmem_set_lock(&lock);
    while (IS(2, "try lock") && shmem_test_lock(&lock)) continue;
    if (IS(2, "chain") && me == 0) shmem_long_wait(&flag, 0);
    if (IS(2, "chain") && me != 3) shmem_barrier(0, 0, 2, sync_array);
    if (IS(2, "others") && me < 2) usleep(1200000 * me), shmem_barrier(0, 0, 2, sync_array);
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
