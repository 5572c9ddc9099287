/* Valid as C and as C++. */
#include <pthread.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>

#include "scene.h"

long initialized = 42;
static long early, vast[32 << 20];
static const int constants[] = {3, 1, 4};

/* Every form on `at`, which has room for 8 elements. */
#define FORMS(T, at, put, get, iput, iget, p, g)                                                  \
    do {                                                                                          \
        T mine[4] = {(T)(me + 1), (T)(me + 2), (T)(me + 3), (T)(me + 4)}, back[4] = {0, 0, 0, 0}; \
        memset(at, 0, 8 * sizeof(T));                                                             \
        shmem_barrier_all();                                                                      \
        put(at, mine, 2, right);                                                                  \
        iput(at + 3, mine + 1, 3, 2, 2, right);                                                   \
        p(at + 7, mine[2], right);                                                                \
        shmem_barrier_all();                                                                      \
        const int expected[8] = {1, 2, 0, 2, 0, 0, 4, 3};                                         \
        for (int i = 0; i < 8; i++)                                                               \
            CHECK(at[i] == (T)(expected[i] ? left + expected[i] : 0));                            \
        get(back, at, 2, right);                                                                  \
        CHECK(back[0] == mine[0] && back[1] == mine[1] && back[2] == 0);                          \
        iget(back, at + 6, 2, -6, 2, right);                                                      \
        CHECK(back[0] == mine[3] && back[2] == mine[0] && g(at + 7, right) == mine[2]);           \
        shmem_barrier_all();                                                                      \
    } while (0)

#define TYPED(name, T)                                                                            \
    {                                                                                             \
        static T global[8];                                                                       \
        FORMS(T, ((T *)heap), shmem_##name##_put, shmem_##name##_get, shmem_##name##_iput,        \
              shmem_##name##_iget, shmem_##name##_p, shmem_##name##_g);                           \
        FORMS(T, global, shmem_put, shmem_get_nbi, shmem_iput, shmem_iget, shmem_p, shmem_g);     \
    }
#define SIZED(bits, T)                                                                            \
    FORMS(T, ((T *)heap), shmem_put##bits, shmem_get##bits, shmem_iput##bits, shmem_iget##bits, shmem_p, shmem_g)

static void forms(void) {
    void *heap = shmalloc(256);
    TYPED(float, float) TYPED(double, double) TYPED(longdouble, long double)
    TYPED(char, char) TYPED(schar, signed char) TYPED(uchar, unsigned char)
    TYPED(short, short) TYPED(int, int) TYPED(long, long) TYPED(longlong, long long)
    TYPED(ushort, unsigned short) TYPED(uint, unsigned) TYPED(ulong, unsigned long)
    TYPED(ulonglong, unsigned long long) TYPED(size, size_t) TYPED(ptrdiff, ptrdiff_t)
    TYPED(int8, int8_t) TYPED(int16, int16_t) TYPED(int32, int32_t) TYPED(int64, int64_t)
    TYPED(uint8, uint8_t) TYPED(uint16, uint16_t) TYPED(uint32, uint32_t) TYPED(uint64, uint64_t)
    SIZED(8, char);
    SIZED(16, short);
    SIZED(32, int);
    SIZED(64, long);
    SIZED(128, long double);
    char text[4] = "";
    shmem_putmem(heap, "abc", 4, right);
    shmem_putmem(NULL, NULL, 0, right);
    shmem_quiet();
    shmem_getmem(text, heap, 3, right);
    CHECK(strcmp(text, "abc") == 0);
    CHECK(shmem_ptr(heap, me) == heap && !shmem_ptr(text, right) && !shmem_ptr(heap, pes) && !shmem_ptr(heap, -1));
    CHECK(shmem_addr_accessible(heap, right) && shmem_addr_accessible(&early, right));
    CHECK(!shmem_addr_accessible(text, right) && !shmem_addr_accessible(heap, pes));
    CHECK(shmem_pe_accessible(right) && !shmem_pe_accessible(pes) && !shmem_pe_accessible(-1));
}

static void globals(void) {
    size_t last = sizeof vast / sizeof *vast - 1;
    CHECK(shmem_long_g(&initialized, right) == 42 && shmem_int_g(&constants[2], right) == 4);
    CHECK(early == getpid() && vast[last / 2] == early && (shmem_long_g(&early, right) != early || pes == 1));
    shmem_barrier_all();
    shmem_long_p(&vast[last], me + 1, right);
    *(long *)shmem_ptr(&initialized, right) = me;
    shmem_barrier_all();
    CHECK(vast[last] == left + 1 && initialized == left);

    pid_t child = fork();
    if (child == 0) {
        CHECK(vast[last] == left + 1 && vast[last / 2] == getppid());
        initialized = vast[last] = vast[0] = -1;
        free(malloc(100));
        exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    CHECK(system("test -z \"$SHM_ALLOC_JOB\"") == 0);
    CHECK(vast[last] == left + 1 && initialized == left && vast[0] == 0);
    shmem_barrier_all();
    CHECK(shmem_long_g(&vast[last], right) == me + 1);

    /* The 256 MiB that were never touched take no memory, in the PE or in its child. */
    struct rusage own, children;
    CHECK(getrusage(RUSAGE_SELF, &own) == 0 && getrusage(RUSAGE_CHILDREN, &children) == 0);
    CHECK(own.ru_maxrss < 128 << 10 && children.ru_maxrss < 128 << 10);
}

static void *idle(void *unused) {
    pause();
    return unused;
}

static void threaded_fork(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, idle, NULL) == 0);
    globals();
}

static void barriers(void) {
    static long round[2];
    for (long i = 1; i <= 20000 / pes; i++) {
        shmem_long_p(&round[i % 2], i, (int)((me + i) % pes));
        shmem_barrier_all();
        CHECK(round[i % 2] == i);
    }
    /* Waiting takes no processor time. PE 0's goes into waking the others. */
    clock_t before = clock();
    if (me == 0)
        usleep(400000);
    shmem_barrier_all();
    CHECK(me == 0 || clock() - before < CLOCKS_PER_SEC / 400);
}

static void atomics(void) {
    static long counter, token, guarded;
    static int lock;
    for (int i = 0; i < 200; i++) {
        shmem_long_add(&counter, 2, 0);
        CHECK(shmem_atomic_fetch_inc(&counter, 0) >= 3 * i + 2);
        while (shmem_int_cswap(&lock, 0, me + 1, 0) != 0)
            sched_yield();
        shmem_long_p(&guarded, shmem_long_g(&guarded, 0) + 1, 0);
        CHECK(shmem_atomic_swap(&lock, 0, 0) == me + 1);
    }
    for (long lap = 1; lap <= 20; lap++) {
        shmem_long_wait_until(&token, SHMEM_CMP_GE, me == 0 ? lap - 1 : lap);
        shmem_fence();
        shmem_atomic_set(&token, lap, right);
    }
    shmem_barrier_all();
    CHECK(shmem_long_atomic_fetch(&counter, 0) == 600 * pes && shmem_long_g(&guarded, 0) == 200 * pes);
    const int tests[] = {SHMEM_CMP_EQ, SHMEM_CMP_NE, SHMEM_CMP_GT, SHMEM_CMP_LE, SHMEM_CMP_LT, SHMEM_CMP_GE};
    for (long value = 19; value <= 21; value++) {
        const int truths[] = {20 == value, 20 != value, 20 > value, 20 <= value, 20 < value, 20 >= value};
        for (int i = 0; i < 6; i++)
            CHECK(shmem_test(&token, tests[i], value) == truths[i]);
    }
}

int main(int argc, char **argv) {
    early = vast[(sizeof vast / sizeof *vast - 1) / 2] = getpid();
    join();
    shmem_init();
    CHECK(argc == 2 && shmem_my_pe() == me && shmem_n_pes() == pes);
    return !(SCENE(forms) || SCENE(globals) || SCENE(threaded_fork) || SCENE(barriers) || SCENE(atomics));
}
