/* Prints the nanoseconds of each call, as the best of some rounds. It builds with any OpenSHMEM 1.4.
 * Collective calls take turns with their sync arrays, and broadcasts with their roots, so that none runs ahead. */
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ROUNDS = 7, MOST = 1 << 20, SYNCS = 64 };

static long syncs[SYNCS][SHMEM_SYNC_SIZE + 8];
static int me, pes;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

#define TIME(name, bytes, repeats, call)                                                                     \
    do {                                                                                                     \
        double best = 1e18;                                                                                  \
        for (int round = 0; round < ROUNDS; round++) {                                                       \
            shmem_barrier_all();                                                                             \
            double start = now();                                                                            \
            for (size_t turn = 0; turn < (repeats); turn++) {                                                \
                long *sync = syncs[turn % SYNCS];                                                            \
                (void)sync;                                                                                  \
                call;                                                                                        \
            }                                                                                                \
            double each = (now() - start) / (double)(repeats);                                               \
            best = each < best ? each : best;                                                                \
        }                                                                                                    \
        if (me == 0)                                                                                         \
            printf("time: %s %zu %.1f\n", name, (size_t)(bytes), best), fflush(stdout);                      \
    } while (0)

int main(void) {
    for (int i = 0; i < SYNCS * (SHMEM_SYNC_SIZE + 8); i++)
        syncs[i / (SHMEM_SYNC_SIZE + 8)][i % (SHMEM_SYNC_SIZE + 8)] = SHMEM_SYNC_VALUE;
    shmem_init();
    me = shmem_my_pe(), pes = shmem_n_pes();
    size_t room = (size_t)MOST * pes, scale = pes > 2 ? 32 : 2048;
    double *to = shmem_align(4096, room), *from = shmem_align(4096, room), *work = shmem_align(4096, MOST);
    memset(to, 0, room), memset(from, 0, room);
    TIME("barrier_all", 0, scale * 4, shmem_barrier_all());
    TIME("barrier", 0, scale * 4, shmem_barrier(0, 0, pes, syncs[0]));
    const size_t sizes[] = {8, 512, 8 << 10, 64 << 10, MOST};
    for (int i = 0; i < 5; i++) {
        size_t bytes = sizes[i], count = bytes / 8, turns = (scale / (1 + bytes / 8192) / pes + 1) * pes;
        TIME("broadcast", bytes, turns, shmem_broadcast64(to, from, count, (int)(turn % pes), 0, 0, pes, sync));
        TIME("sum", bytes, turns, shmem_double_sum_to_all(to, from, (int)count, 0, 0, pes, work, sync));
        TIME("alltoall", bytes, turns, shmem_alltoall64(to, from, count, 0, 0, pes, sync));
        if (pes == 2) {
            TIME("put", bytes, me ? 1 : 8 * turns, (shmem_putmem(to, from, me ? 0 : bytes, 1), shmem_quiet()));
            TIME("get", bytes, me ? 1 : 8 * turns, shmem_getmem(to, from, me ? 0 : bytes, 1));
        }
    }
    shmem_finalize();
    return 0;
}
