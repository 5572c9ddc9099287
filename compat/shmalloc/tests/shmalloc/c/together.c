/* What this library promises beyond the standard. Valid as C11 and as C++. */
#include <pthread.h>
#include <sched.h>
#include <time.h>

#include "scene.h"
#include <shmemx.h>

#ifdef __cplusplus
#include <complex>
typedef std::complex<double> number;
#else
typedef double _Complex number;
#endif

static long syncs[3][SHMEM_SYNC_SIZE], lock;

/* One `sync` serves overlapping sets back to back, and a source may be its own destination. */
static void reuse(void) {
    enum { MANY = 40000 };
    static long value, many[MANY], all[64], work[MANY];
    static const long constant = 42;
    for (long round = 0; round < 3000; round++) {
        int size = 1 + round % pes, start = round / pes % (pes - size + 1), count = round % 100 ? 1 : MANY;
        if (me < start || me >= start + size)
            continue;
        for (int i = 0; i < count; i++)
            many[i] = round + i;
        shmem_long_sum_to_all(many, many, count, start, 0, size, work, syncs[0]);
        CHECK(many[0] == round * size && many[count - 1] == (round + count - 1) * size);
        all[me - start] = round + me, value = 0;
        shmem_fcollect64(all, all + me - start, 1, start, 0, size, syncs[0]);
        CHECK(all[0] == round + start && all[size - 1] == round + start + size - 1);
        shmem_broadcast64(&value, &constant, 1, 0, start, 0, size, syncs[0]);
        CHECK(value == (me == start ? 0 : 42));
        shmem_collect32(NULL, NULL, 0, start, 0, size, syncs[0]);
        shmem_alltoall64(NULL, NULL, 0, start, 0, size, syncs[0]);
        shmem_sync(start, 0, size, syncs[0]);
    }
}

#define MOVES(T)                                                                                             \
    {                                                                                                        \
        static T at[6];                                                                                      \
        const T given[2] = {1, 2};                                                                           \
        T back[6] = {0, 0, 0, 0, 0, 0};                                                                      \
        shmem_put(context, at, given, 1, right), shmem_put_nbi(context, at + 1, given + 1, 1, right);        \
        shmem_iput(context, at + 2, given, 2, 1, 2, right), shmem_p(context, at + 3, (T)3, right);           \
        shmem_ctx_fence(context), shmem_get(context, back, at, 2, right);                                    \
        shmem_get_nbi(context, back + 2, at + 2, 1, right), shmem_ctx_quiet(context);                        \
        shmem_iget(context, back + 3, (const T *)at + 3, 2, 1, 2, right);                                    \
        CHECK(back[0] == 1 && back[1] == 2 && back[2] == 1 && back[3] == 3 && back[5] == 2);                 \
        CHECK(shmem_g(context, (const T *)at + 3, right) == 3);                                              \
    }

#define BITS(T)                                                                                              \
    {                                                                                                        \
        static T at = 12;                                                                                    \
        CHECK(shmem_atomic_fetch_and(&at, 14, right) == 12 && shmem_atomic_fetch_or(&at, 5, right) == 12);   \
        CHECK(shmem_atomic_fetch_xor(&at, 3, right) == 13);                                                  \
        CHECK(shmem_atomic_fetch_and(context, &at, 7, right) == 14);                                         \
        CHECK(shmem_atomic_fetch_or(context, &at, 3, right) == 6);                                           \
        CHECK(shmem_atomic_fetch_xor(context, &at, 9, right) == 7 && shmem_atomic_fetch(&at, right) == 14);  \
    }

static void names(void) {
    shmem_ctx_t context, other;
    CHECK(!shmem_ctx_create(SHMEM_CTX_PRIVATE, &context) && !shmem_ctx_create(0, &other) && context != other);
    CHECK(context != SHMEM_CTX_DEFAULT && shmem_ctx_create(1L << 40, &other) != 0);
    MOVES(float) MOVES(double) MOVES(long double) MOVES(char) MOVES(signed char) MOVES(unsigned char)
    MOVES(short) MOVES(int) MOVES(long) MOVES(long long) MOVES(size_t) MOVES(int8_t)
    MOVES(unsigned short) MOVES(unsigned) MOVES(unsigned long) MOVES(unsigned long long)
    BITS(unsigned) BITS(unsigned long) BITS(unsigned long long) BITS(int32_t) BITS(int64_t)
    shmem_ctx_destroy(context);

    static int old;
    static double real;
    shmem_set(&old, 1, right), shmem_add(&old, 2, right), shmem_inc(&old, right), shmem_set(&real, 0.5, right);
    CHECK(shmem_fadd(&old, 2, right) == 4 && shmem_finc(&old, right) == 6 && shmem_cswap(&old, 7, 8, right) == 7);
    CHECK(shmem_fetch(&old, right) == 8 && shmem_swap(&real, 1.5, right) == 0.5);
    shmem_udcflush(), shmem_set_cache_line_inv(&old);

    /* A double would lose the second term. */
    static long double fine, fine_work[2];
    static number value, work[2];
    fine = me == 0 ? 1.0L : me == 1 ? __LDBL_EPSILON__ : 0, value = 2;
    shmem_longdouble_sum_to_all(&fine, &fine, 1, 0, 0, pes, fine_work, syncs[0]);
    shmem_complexd_prod_to_all(&value, &value, 1, 0, 0, pes, work, syncs[0]);
    CHECK(fine == 1.0L + __LDBL_EPSILON__ && value == (number)(1 << pes));

    int major_version, minor_version, level;
    char name[SHMEM_MAX_NAME_LEN];
    shmem_info_get_version(&major_version, &minor_version), shmem_info_get_name(name), shmem_query_thread(&level);
    CHECK(major_version == SHMEM_MAJOR_VERSION && minor_version == SHMEM_MINOR_VERSION);
    CHECK(strcmp(name, SHMEM_VENDOR_STRING) == 0 && level == SHMEM_THREAD_SINGLE);
}

static long counter;

static void *lane(void *argument) {
    static long sums[3], work[3][2];
    long index = (long *)argument - syncs[0], *sum = &sums[index / SHMEM_SYNC_SIZE];
    for (long round = 0; round < 2000; round++) {
        *sum = round + index;
        shmem_long_sum_to_all(sum, sum, 1, 0, 0, pes, work[0], (long *)argument);
        CHECK(*sum == (round + index) * pes);
        if (round % 2 || shmem_test_lock(&lock))
            shmem_set_lock(&lock);
        long found = shmem_long_g(&counter, 0);
        if (round % 16 == 0)
            sched_yield();
        shmem_long_p(&counter, found + 1, 0);
        shmem_clear_lock(&lock);
    }
    return NULL;
}

static void threads(void) {
    pthread_t all[3];
    for (int i = 0; i < 3; i++)
        CHECK(pthread_create(&all[i], NULL, lane, syncs[i]) == 0);
    for (int i = 0; i < 3; i++)
        pthread_join(all[i], NULL);
    shmem_barrier_all();
    CHECK(shmem_long_g(&counter, 0) == 6000 * pes && lock == 0);
}

/* While PE 0 sleeps the others wait in a collective call, and then for its lock, which they get in turn. */
static void idle(void) {
    static long turn;
    clock_t before = clock();
    if (me == 0)
        shmem_set_lock(&lock), usleep(500000);
    shmem_barrier(0, 0, pes, syncs[0]);
    if (me == 0)
        usleep(500000);
    else
        shmem_set_lock(&lock);
    shmem_long_p(&turn, shmem_long_g(&turn, 0) + 1, 0);
    shmem_clear_lock(&lock);
    shmem_sync(0, 0, pes, syncs[0]);
    CHECK(shmem_long_g(&turn, 0) == pes && clock() - before < CLOCKS_PER_SEC / 20);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    int level = -1;
    if (strcmp(argv[1], "threads") == 0)
        CHECK(shmem_init_thread(SHMEM_THREAD_MULTIPLE, &level) == 0 && level == SHMEM_THREAD_MULTIPLE);
    join();
    return !(SCENE(reuse) || SCENE(names) || SCENE(threads) || SCENE(idle));
}
