/* `speed copy`: put and get against memcpy. `speed barrier`: the barrier against a process-shared
 * pthread barrier. Rounds of the rivals alternate, and the best of each counts. */
#include <pthread.h>
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ROUNDS = 9 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

/* Lowers `best` to the nanoseconds that `call` takes. */
#define TIME(best, repeats, call)                                                                 \
    do {                                                                                          \
        double start = now();                                                                     \
        for (size_t repeat = 0; repeat < (repeats); repeat++)                                     \
            call;                                                                                 \
        double each = (now() - start) / (double)(repeats);                                        \
        best = round == 0 || each < best ? each : best;                                           \
    } while (0)

static void copy(size_t size) {
    void *(*volatile plain)(void *, const void *, size_t) = memcpy;
    char *symmetric = shmem_align(4096, size), *from = aligned_alloc(4096, size), *to = aligned_alloc(4096, size);
    if (!symmetric || !from || !to)
        shmem_global_exit(1);
    memset(symmetric, 1, size);
    memset(from, 2, size);
    shmem_barrier_all();
    if (shmem_my_pe() == 0) {
        size_t repeats = (128 << 20) / (size + 256) + 1;
        double base = 0, put = 0, get = 0;
        for (int round = 0; round < ROUNDS; round++) {
            TIME(base, repeats, plain(to, from, size));
            TIME(put, repeats, shmem_putmem(symmetric, from, size, shmem_n_pes() - 1));
            TIME(get, repeats, shmem_getmem(to, symmetric, size, shmem_n_pes() - 1));
        }
        printf("%9zu bytes: memcpy %11.1f ns, put %.2f times that, get %.2f\n", size, base, put / base, get / base);
    }
    shmem_free(symmetric);
    free(from);
    free(to);
}

static void barrier(void) {
    pthread_barrier_t *rival = shmem_ptr(shmem_malloc(sizeof *rival), 0);
    if (shmem_my_pe() == 0) {
        pthread_barrierattr_t shared;
        pthread_barrierattr_init(&shared);
        pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
        pthread_barrier_init(rival, &shared, (unsigned)shmem_n_pes());
    }
    size_t repeats = 8192 / (size_t)shmem_n_pes() + 1;
    double base = 0, ours = 0, pair = 0;
    for (int round = 0; round < ROUNDS; round++) {
        shmem_barrier_all();
        TIME(base, repeats, pthread_barrier_wait(rival));
        TIME(ours, repeats, shmem_barrier_all());
        TIME(pair, repeats, shmem_free(shmem_malloc(64)));
    }
    if (shmem_my_pe() == 0)
        printf("%3d PEs: pthread barrier %8.2f us, shmem_barrier_all %.2f times that, shmalloc and shfree %.2f\n",
               shmem_n_pes(), base / 1e3, ours / base, pair / base);
}

int main(int argc, char **argv) {
    shmem_init();
    if (argc > 1 && strcmp(argv[1], "barrier") == 0)
        barrier();
    else
        for (size_t size = 64; size <= 64 << 20; size *= 32)
            copy(size);
    shmem_finalize();
    return 0;
}
