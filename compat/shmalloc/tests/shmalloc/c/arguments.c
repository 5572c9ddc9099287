/* The generic forms of C11 with arguments that the preprocessor cuts up, or that start as those do. */
#include "scene.h"

static long at[6];
static short narrow[2];

static void expect(long a, long b, long c) {
    shmem_quiet();
    CHECK(at[0] == a && at[1] == b && at[2] == c);
    memset(at, 0, sizeof at);
}

int main(void) {
    join();
    shmem_ctx_t context = SHMEM_CTX_DEFAULT;
    struct { unsigned bit : 1; long *target; } value = {1, at}, *holder = &value;
    long source[3] = {7, 8, 9};
    void *untyped = source;

    shmem_put(at, (long[]){1}, 1, me), expect(1, 0, 0);
    shmem_put(at, (long[]){1,}, 1, me), expect(1, 0, 0);
    shmem_put(at, (long[]){1, 2}, 2, me), expect(1, 2, 0);
    shmem_put_nbi(at, (const long[3]){[2] = 3, [0] = 1}, 3, me), expect(1, 0, 3);
    shmem_put(at, (long[]){1, 2, 3}, 3, (me + 0) % pes), expect(1, 2, 3);
    shmem_put(at, (long[]){1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12} + 9, 3, me), expect(10, 11, 12);
    shmem_iput(at, (long[]){1, 2}, 2, 1, 2, me), expect(1, 0, 2);
    shmem_put(at, source, (int[]){1, 2}[1], me), expect(7, 8, 0);
    shmem_put(at, (value.bit) ? source : at, 3, me), expect(7, 8, 9);
    shmem_p(at, (long[]){1, 2, 3}[2], me), expect(3, 0, 0);
    shmem_atomic_add(at, (value.bit), me), expect(1, 0, 0);

    shmem_put(context, at, (long[]){1, 2}, 2, me), expect(1, 2, 0);
    shmem_put(context, at, untyped, 2, me), expect(7, 8, 0);
    shmem_put(context, (long *)(void *)at, untyped, 2, me), expect(7, 8, 0);
    shmem_put(context, (at + 1), (const void *)source, 2, me), expect(0, 7, 8);
    shmem_iput(context, (holder)->target, source, 2, 1, 2, me), expect(7, 0, 8);
    shmem_p(context, (holder)->target + 1, 'a', me), expect(0, 'a', 0);
    shmem_p(context, (short *)narrow, 5L, me);
    CHECK(shmem_g(context, (short *)narrow, me) == 5 && shmem_g(narrow, (me)) == 5 && narrow[1] == 0);
}
