/* A distributed integer sort: each PE gets one range of the keys, from all the others.
 *
 *     oshcc -O2 sort.c -o sort && oshrun -np 4 ./sort [KEYS]
 *
 * The line that it prints does not depend on the number of PEs. */
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>

enum { KEY_BITS = 24 };

static long sync_array[SHMEM_SYNC_SIZE];
static long long work[2 + SHMEM_REDUCE_MIN_WRKDATA_SIZE], own[2], totals[2];

static int key_at(long index) { return (int)((uint64_t)(index + 1) * 0x9e3779b97f4a7c15u >> (64 - KEY_BITS)); }

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

int main(int argc, char **argv) {
    long count = argc > 1 ? atol(argv[1]) : 1000000;
    for (int i = 0; i < SHMEM_SYNC_SIZE; i++)
        sync_array[i] = SHMEM_SYNC_VALUE;
    shmem_init();
    int me = shmem_my_pe(), pes = shmem_n_pes();
    long first = count * me / pes, held = count * (me + 1) / pes - first;
    int *keys = malloc((held + 1) * sizeof *keys), *sorted = shmem_malloc(count * sizeof *sorted);
    long *sending = shmem_calloc(pes, sizeof(long)), *receiving = shmem_calloc(pes, sizeof(long));
    long *places = shmem_calloc(pes, sizeof(long)), *sizes = shmem_calloc(pes, sizeof(long));
    if (!keys || !sorted || !sending || !receiving || !places || !sizes) {
        fprintf(stderr, "sort: give a number of keys that fits the symmetric heap\n");
        shmem_global_exit(1);
    }

    for (long i = 0; i < held; i++) {
        keys[i] = key_at(first + i);
        sending[(long)keys[i] * pes >> KEY_BITS]++;
    }
    qsort(keys, held, sizeof *keys, ascending);

    /* Each PE learns how much it gets from whom, and tells them where to put it. */
    shmem_alltoall64(receiving, sending, 1, 0, 0, pes, sync_array);
    static long received;
    for (int pe = 0; pe < pes; pe++) {
        long length = receiving[pe];
        receiving[pe] = received, received += length;
    }
    shmem_barrier_all();
    shmem_alltoall64(places, receiving, 1, 0, 0, pes, sync_array);
    for (long pe = 0, sent = 0; pe < pes; sent += sending[pe++])
        shmem_int_put(sorted + places[pe], keys + sent, sending[pe], (int)pe);
    shmem_barrier_all();
    qsort(sorted, received, sizeof *sorted, ascending);

    /* A sum in which each key counts by its place shows a key out of order. */
    shmem_fcollect64(sizes, &received, 1, 0, 0, pes, sync_array);
    long place = 0;
    for (int pe = 0; pe < me; pe++)
        place += sizes[pe];
    own[0] = received;
    for (long i = 0; i < received; i++)
        own[1] += sorted[i] * ((place + i) % 1009);
    shmem_barrier_all();
    shmem_longlong_sum_to_all(totals, own, 2, 0, 0, pes, work, sync_array);
    if (me == 0)
        printf("result: %lld keys are sorted, with the checksum %lld\n", totals[0], totals[1]);
    fflush(stdout);
    free(keys);
    shmem_finalize();
    return 0;
}
