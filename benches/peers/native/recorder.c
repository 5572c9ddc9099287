/* Records the allocations of a single-threaded program:
 *
 *     LD_PRELOAD=recorder.so ALLOC_TRACE=out.trace PROGRAM
 *
 * A record is two native 64-bit words: an address, and its size or FREED. A resize is recorded as a
 * free and an allocation, and alignments are dropped, since not every peer offers those calls. */
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

#define FREED UINT64_MAX
#define BUFFERED 8192

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *block);

static uint64_t records[BUFFERED][2];
static size_t used;

__attribute__((destructor)) static void flush(void) {
    static int file = -1;
    const char *path = getenv("ALLOC_TRACE");
    int saved = errno;
    if (file < 0 && path) file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    size_t bytes = used * sizeof records[0];
    if (write(file, records, bytes) != (ssize_t)bytes) abort(); /* A trace with gaps would mislead. */
    used = 0;
    errno = saved;
}

static void *record(void *block, uint64_t size) {
    if (block) {
        records[used][0] = (uintptr_t)block;
        records[used][1] = size;
        if (++used == BUFFERED) flush();
    }
    return block;
}

void *malloc(size_t size) { return record(__libc_malloc(size), size); }

void *calloc(size_t count, size_t size) { return record(__libc_calloc(count, size), count * size); }

void *memalign(size_t alignment, size_t size) { return record(__libc_memalign(alignment, size), size); }

void *aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }

int posix_memalign(void **out, size_t alignment, size_t size) {
    void *block = memalign(alignment, size);
    if (!block) return ENOMEM;
    *out = block;
    return 0;
}

void *realloc(void *block, size_t size) {
    void *moved = __libc_realloc(block, size);
    if (moved || size == 0) record(block, FREED);
    return record(moved, size);
}

void free(void *block) { __libc_free(record(block, FREED)); }
