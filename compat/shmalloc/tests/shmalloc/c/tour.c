/* Every collective call over several active sets, and the atomics and locks, in portable OpenSHMEM 1.4.
 * Each PE checks its own results. PE 0 prints a digest of all, to compare with another library's. */
#include <complex.h>
#include <shmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                                     \
    if (!(condition))                                                                                        \
    fprintf(stderr, "PE %d, line %d: not %s\n", me, __LINE__, #condition), shmem_global_exit(99)
#define EACH(index, end) for (int index = 0; index < (end); index++)
#define SET start, log_stride, size

enum { MOST = 9001 };

static long sync_array[SHMEM_SYNC_SIZE], digest;
static int me, pes, start, log_stride, size, rank, count;
static void *to, *from, *work;

static void note(long value) { digest = (digest * 31 + value % 1000003) % 1000003; }

static void report(const char *topic) {
    shmem_barrier_all();
    if (me == 0) {
        printf("result: %s", topic);
        EACH(pe, pes) printf(" %ld", shmem_long_g(&digest, pe));
        printf("\n"), fflush(stdout);
    }
    shmem_barrier_all();
}

/* Fills the source, makes the call on the members, and checks `length` elements and that the next is untouched. */
#define STEP(T, filled, given, call, length, expected)                                                       \
    do {                                                                                                     \
        T *in = from, *out = to;                                                                             \
        if (rank >= 0) {                                                                                     \
            EACH(i, filled) in[i] = (T)(given);                                                              \
            EACH(i, (length) + 1) out[i] = 77;                                                               \
        }                                                                                                    \
        shmem_barrier_all();                                                                                 \
        if (rank >= 0) {                                                                                     \
            call;                                                                                            \
            EACH(i, length) {                                                                                \
                CHECK(out[i] == (T)(expected));                                                              \
                note((long)creal(out[i]));                                                                   \
            }                                                                                                \
            CHECK(out[length] == 77);                                                                        \
        }                                                                                                    \
        shmem_barrier_all();                                                                                 \
        EACH(i, SHMEM_SYNC_SIZE) CHECK(sync_array[i] == SHMEM_SYNC_VALUE);                                   \
    } while (0)

/* Element i of a collect to which each member gives `count` more than its rank. */
static int collected(int i) {
    int sender = 0;
    while (i >= count + sender)
        i -= count + sender++;
    return 16 * i + sender;
}

#define MOVES(T, bits)                                                                                       \
    STEP(T, count, 16 * i + rank, shmem_broadcast##bits(to, from, count, size - 1, SET, sync_array),         \
         rank == size - 1 ? 0 : count, 16 * i + size - 1);                                                   \
    STEP(T, count, 16 * i + rank, shmem_fcollect##bits(to, from, count, SET, sync_array), count * size,      \
         i % count * 16 + i / count);                                                                        \
    STEP(T, count + rank, 16 * i + rank, shmem_collect##bits(to, from, count + rank, SET, sync_array),       \
         count * size + size * (size - 1) / 2, collected(i));                                                \
    STEP(T, count * size, 16 * i + rank, shmem_alltoall##bits(to, from, count, SET, sync_array),             \
         count * size, 16 * (rank * count + i % count) + i / count);                                         \
    STEP(T, 3 * count * size, 16 * i + rank, shmem_alltoalls##bits(to, from, 2, 3, count, SET, sync_array),  \
         2 * count * size, i % 2 ? 77 : 48 * (rank * count + i / 2 % count) + i / 2 / count)

#define TERM(rank, unit) (1 + ((rank) + i) % 3 * (unit))
#define REDUCTION(name, T, unit, operation, combined)                                                        \
    STEP(T, count, TERM(rank, unit), shmem_##name##_##operation##_to_all(to, from, count, SET, work, sync_array), \
         count, __extension__({                                                                              \
             T a = TERM(0, unit);                                                                            \
             EACH(other, size - 1) {                                                                         \
                 T b = TERM(other + 1, unit);                                                                \
                 a = combined;                                                                               \
             }                                                                                               \
             a;                                                                                              \
         }))
#define ARITHMETIC(name, T, unit)                                                                            \
    REDUCTION(name, T, unit, sum, a + b);                                                                    \
    REDUCTION(name, T, unit, prod, a * b)
#define ORDERED(name, T, unit)                                                                               \
    ARITHMETIC(name, T, unit);                                                                               \
    REDUCTION(name, T, unit, max, a > b ? a : b);                                                            \
    REDUCTION(name, T, unit, min, a < b ? a : b)
#define BITWISE(name, T)                                                                                     \
    ORDERED(name, T, -2);                                                                                    \
    REDUCTION(name, T, 3, and, a & b);                                                                       \
    REDUCTION(name, T, 3, or, a | b);                                                                        \
    REDUCTION(name, T, 3, xor, a ^ b)

static void collectives(int first, int log, int members) {
    start = first, log_stride = log, size = members, rank = -1;
    EACH(place, size) rank = start + (place << log) == me ? place : rank;
    /* With few elements one PE does the work, and with many all do. */
    for (count = 3; count <= MOST; count += MOST - 3) {
        if (rank >= 0)
            shmem_barrier(SET, sync_array);
        MOVES(int32_t, 32);
        MOVES(int64_t, 64);
        BITWISE(short, short);
        BITWISE(int, int);
        BITWISE(long, long);
        BITWISE(longlong, long long);
        ORDERED(float, float, 0.5f);
        ORDERED(double, double, -0.5);
        ORDERED(longdouble, long double, 0.5L);
        ARITHMETIC(complexf, float complex, I);
        ARITHMETIC(complexd, double complex, I);
    }
    report("set");
}

/* Each PE works on its right neighbour's variable, through the generic forms. `...` is a context, or nothing.
 * The bitwise operations that fetch are in together.c, since Open MPI 4.1.4 stores wrong values in them.
 * Its 32-bit compare-and-swap overruns the stack, so that too is left to the other programs. */
#define EXTENDED(T, ...)                                                                                     \
    static T at;                                                                                             \
    shmem_atomic_set(__VA_ARGS__ & at, (T)5.5, right);                                                       \
    shmem_quiet();                                                                                           \
    CHECK(shmem_atomic_swap(__VA_ARGS__ & at, (T)12, right) == (T)5.5);                                      \
    CHECK(shmem_atomic_fetch(__VA_ARGS__ & at, right) == 12)
#define INTEGER(T, ...)                                                                                      \
    EXTENDED(T, __VA_ARGS__);                                                                                \
    shmem_atomic_or(__VA_ARGS__ & at, 7, right), shmem_quiet();                                              \
    shmem_atomic_and(__VA_ARGS__ & at, 27, right), shmem_quiet();                                            \
    shmem_atomic_xor(__VA_ARGS__ & at, 3, right), shmem_quiet();                                             \
    shmem_atomic_add(__VA_ARGS__ & at, 3, right), shmem_atomic_inc(__VA_ARGS__ & at, right), shmem_quiet();  \
    CHECK(shmem_atomic_fetch_add(__VA_ARGS__ & at, 2, right) == 12);                                         \
    CHECK(shmem_atomic_fetch_inc(__VA_ARGS__ & at, right) == 14);                                            \
    CHECK(sizeof(T) == 4 || shmem_atomic_compare_swap(__VA_ARGS__ & at, 15, (T)me, right) == 15);            \
    shmem_barrier_all();                                                                                     \
    note((long)at)
#define BOTH(kind, T)                                                                                        \
    { kind(T, ); }                                                                                           \
    { kind(T, SHMEM_CTX_DEFAULT, ); }

static void atomics(void) {
    int right = (me + 1) % pes;
    BOTH(EXTENDED, float) BOTH(EXTENDED, double)
    BOTH(INTEGER, int) BOTH(INTEGER, long) BOTH(INTEGER, long long)
    BOTH(INTEGER, unsigned) BOTH(INTEGER, unsigned long) BOTH(INTEGER, unsigned long long)
    report("atomics");

    static long lock, counter;
    EACH(turn, 50) {
        shmem_set_lock(&lock);
        shmem_long_p(&counter, shmem_long_g(&counter, 0) + 1, 0);
        shmem_quiet();
        shmem_clear_lock(&lock);
    }
    shmem_barrier_all();
    CHECK(shmem_long_g(&counter, 0) == 50 * pes);
    note(counter);
    report("locks");
}

int main(void) {
    EACH(i, SHMEM_SYNC_SIZE) sync_array[i] = SHMEM_SYNC_VALUE;
    shmem_init();
    me = shmem_my_pe(), pes = shmem_n_pes();
    size_t room = 32 * (size_t)(MOST + pes) * pes;
    to = shmem_malloc(room), from = shmem_malloc(room), work = shmem_malloc(room);
    collectives(0, 0, pes);
    collectives(0, 1, (pes + 1) / 2);
    collectives(pes / 2, 0, pes - pes / 2);
    atomics();
    shmem_finalize();
    return 0;
}
