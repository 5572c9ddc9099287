#include <fcntl.h>
#include <sys/stat.h>

#include "scene.h"

#define MIB ((size_t)1 << 20)
#define FAILS(call, code) (malloc_error = 0, CHECK((call) == NULL && malloc_error == (code)))
#define REFUSED(block, code) (malloc_error = 0, shfree(block), CHECK(malloc_error == (code)))

static int job_file;

static void *symmetric(void *block) {
    static size_t address;
    CHECK(block && malloc_error == 0 && (size_t)block % 16 == 0);
    address = (size_t)block;
    shmem_barrier_all();
    CHECK(shmem_size_g(&address, right) == address);
    shmem_barrier_all();
    return block;
}

static void holds(const unsigned char *block, size_t size, int byte) {
    CHECK(size == 0 || (block[0] == (unsigned char)byte && memcmp(block, block + 1, size - 1) == 0));
}

/* Random calls. Each block is filled by the left neighbour as soon as its own call returns. */
static void churn(void) {
    struct { unsigned char *at; size_t size; } blocks[32] = {{0}};
    srand(7);
    for (int step = 0; step < 6000 / pes; step++) {
        int slot = rand() % 32, kind = rand() % 4;
        size_t size = 1 + (size_t)rand() % ((size_t)1 << rand() % 21), old = blocks[slot].size;
        unsigned char *at = blocks[slot].at;
        holds(at, old, slot + left + 1);
        if (kind == 0) {
            at = shrealloc(at, size);
            holds(at, old < size ? old : size, slot + left + 1);
        } else {
            size_t align = (size_t)2 << rand() % 23;
            shfree(at);
            at = kind == 1 ? shmalloc(size) : kind == 2 ? shmem_calloc(size, 1) : shmemalign(align, size);
            CHECK(kind != 3 || (size_t)at % align == 0);
            holds(at, kind == 2 ? size : 0, 0);
        }
        if (kind % 2 == 0)
            shmem_barrier_all();
        memset(shmem_ptr(at, right), slot + me + 1, size);
        blocks[slot].at = symmetric(at);
        blocks[slot].size = size;
        CHECK(step % 64 != me || shmalloc_check(0) == 0);
    }
}

/* Run with a symmetric size of 12 MiB. */
static void limit(void) {
    FAILS(shmalloc(12 * MIB + 1), -2);
    char *all = symmetric(shmem_malloc(12 * MIB));
    FAILS(shmalloc(1), -2);
    all[0] = 5;
    all = symmetric(shmem_realloc(all, 3 * MIB));
    void *rest = symmetric(shmem_malloc_with_hints(9 * MIB, SHMEM_MALLOC_ATOMICS_REMOTE));
    FAILS(shrealloc(all, 3 * MIB + 1), -12);
    shmem_free(rest);
    all = symmetric(shrealloc(all, 12 * MIB));
    CHECK(all[0] == 5);
    FAILS(shrealloc(all, 0), 0);
    /* The worst size for a buddy allocator. */
    size_t count = 0;
    while (shmalloc(65536 + 16))
        count++;
    CHECK(count == 12 * MIB / (65536 + 16));
}

static size_t job_bytes(void) {
    struct stat status;
    shmem_barrier_all();
    CHECK(fstat(job_file, &status) == 0);
    shmem_barrier_all();
    return (size_t)status.st_blocks * 512;
}

/* Run with a symmetric size of 256 GiB on so many PEs that no machine has it. */
static void memory(void) {
    size_t idle = job_bytes();
    CHECK(idle < pes * MIB);
    FAILS(shmalloc(MIB << 18), -2);
    void *block = symmetric(shmalloc(3 * MIB));
    CHECK(job_bytes() >= idle + pes * 3 * MIB && job_bytes() < idle + pes * 4 * MIB);
    shfree(block);
    CHECK(job_bytes() < idle + MIB);
    /* Backing that fails on one PE fails the call on all. */
    if (me == 1)
        close(job_file);
    FAILS(shmalloc(MIB), -2);
}

static void errors(void) {
    char local, *block = symmetric(shmalloc(100)), *freed = symmetric(shmalloc(100));
    memset(block, 9, 100);
    REFUSED(freed, 0);
    REFUSED(freed, -4);
    REFUSED(&local, -3);
    REFUSED(block + 16, -5);
    REFUSED(NULL, 0);
    FAILS(shrealloc(freed, 10), -4);
    FAILS(shrealloc(&local, 10), -3);
    FAILS(shrealloc(block + 1, 10), -5);
    FAILS(shrealloc(block, SIZE_MAX), -12);
    FAILS(shmalloc(0), -1);
    FAILS(shmalloc(SIZE_MAX), -2);
    FAILS(shmem_calloc(SIZE_MAX / 2 + 2, 2), -2);
    FAILS(shmemalign(24, 8), -11);
    FAILS(shmem_align(0, 8), -11);
    FAILS(shmemalign((size_t)1 << 63, 8), -11);
    if (me == 0) {
        FAILS(shmalloc(0), -1);
        REFUSED(NULL, 0);
    }
    CHECK(symmetric(shmalloc(100)) != block && shmalloc_check(0) == 0);
    holds((unsigned char *)block, 100, 9);
}

static void mismatch(void) {
    int odd = me == pes - 1;
    char local, *one = symmetric(shmalloc(64)), *two = symmetric(shmalloc(64));
    FAILS(shmalloc(64 + odd), -10);
    FAILS(shmemalign(64 << odd, 64), -10);
    FAILS(shrealloc(one, 128 + odd), -10);
    FAILS(shrealloc(odd ? one : two, 128), -10);
    FAILS(odd ? shmalloc(64) : shrealloc(one, 64), -10);
    FAILS(odd ? shmalloc(64) : (shmem_barrier_all(), NULL), -10);
    REFUSED(odd ? one : two, -10);
    REFUSED(odd ? &local : two, -10);
    /* A PE that asks for nothing goes on to its next call, whatever that is. */
    FAILS(shmalloc(odd ? 0 : 64), odd ? -1 : -10);
    symmetric(shmalloc(32));
    REFUSED(odd ? NULL : one, odd ? 0 : -10);
    shmem_barrier_all();
    REFUSED(one, 0);
    REFUSED(two, 0);
    CHECK(shmalloc_check(0) == 0);
    FAILS(shmalloc(odd ? 0 : 64), odd ? -1 : -10);
}

static void reports(void) {
    void *blocks[] = {shmalloc(1000), shmalloc(1000), shmalloc(1000)};
    shfree(blocks[1]);
    for (int level = 0; level < 3 && me == pes - 1; level++) {
        shmalloc_stats(level);
        CHECK(shmalloc_check(level - 1) == 0);
    }
}

/* Overwrites what the core has written, which lies in the file before the PEs' memory. */
static void damage(void) {
    CHECK(shmalloc(100) && shmalloc_check(-1) == 0);
    shmem_barrier_all();
    static char page[4096];
    off_t at = 0, first = -1;
    for (; me == 0 && at < (off_t)(64 * MIB); at += 4096) {
        CHECK(pread(job_file, page, 4096, at) == 4096);
        int blank = page[0] == 0 && memcmp(page, page + 1, 4095) == 0;
        if (!blank && first >= 0)
            CHECK(pwrite(job_file, memset(page, 0x5a, 4096), 4096, at) == 4096);
        else if (!blank && at > (off_t)MIB / 2)
            first = at;
    }
    shmem_barrier_all();
    CHECK(shmalloc_check(-1) != 0 && (me != 1 || shmalloc_check(0) != 0));
}

int main(int argc, char **argv) {
    const char *ticket = getenv("SHM_ALLOC_JOB");
    job_file = ticket ? atoi(ticket) : -1;
    join();
    CHECK(argc == 2);
    return !(SCENE(churn) || SCENE(limit) || SCENE(memory) || SCENE(errors) || SCENE(mismatch) || SCENE(reports) ||
             SCENE(damage));
}
