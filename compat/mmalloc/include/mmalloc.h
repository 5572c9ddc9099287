/* The GNU mmalloc interface, on shm_alloc: heaps in files that come back at the same address.
 *
 * `md` is a descriptor from mmalloc_attach, or NULL for a private region that is always there.
 * Threads and processes may use a region at once. A failure sets errno and mmalloc_errno(md). */
#ifndef MMALLOC_H
#define MMALLOC_H 1

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define MMALLOC_KEYS 16

/* Maps the region in `fd`, which is open for reading and writing and stays the caller's. An empty
 * file becomes a new region at `baseaddr` or, for NULL, at an address that later runs find free.
 * A negative `fd` gives private memory. Returns the region's address, or NULL. */
void *mmalloc_attach(int fd, void *baseaddr);
/* Unmaps the region. Returns NULL, or `md` if that is not attached. */
void *mmalloc_detach(void *md);
/* An address with room for a region and for at least `size` bytes, or NULL. */
void *mmalloc_findbase(size_t size);
/* Why this process's last call on the region failed, or 0. For NULL, that includes attaching. */
int mmalloc_errno(void *md);

/* Pointers kept in the region, by which the next run finds its data. Setting gives 1, or 0 for a
 * number outside 0 to MMALLOC_KEYS - 1. */
int mmalloc_setkey(void *md, int keynum, void *key);
void *mmalloc_getkey(void *md, int keynum);

/* Size 0 gives NULL. */
void *mmalloc(void *md, size_t size);
void *mcalloc(void *md, size_t number, size_t size);
void *mmemalign(void *md, size_t alignment, size_t size);
/* Aligned to a page. */
void *mvalloc(void *md, size_t size);
/* Size 0 frees the block. After a failure it is unchanged. */
void *mrealloc(void *md, void *ptr, size_t size);
/* Anything but NULL or a live block of this region is refused. */
void mfree(void *md, void *ptr);

/* Puts guards around new blocks. When mfree or mrealloc meets a broken guard or a bad pointer, it
 * calls `func`, or aborts if that is NULL. Returns 1, or 0 if the region has been allocated from
 * and `force` is 0. */
int mmcheck(void *md, void (*func)(void));
int mmcheckf(void *md, void (*func)(void), int force);

struct mstats {
    size_t bytes_total; /* bytes_used + bytes_free: what the region has grown to */
    size_t chunks_used;
    size_t bytes_used; /* with each block rounded up to the room that it takes */
    size_t chunks_free;
    size_t bytes_free;
};
struct mstats mmstats(void *md);

/* If MALLOC_TRACE names a file, logs every later allocation and free there. Returns 1. */
int mmtrace(void);

#ifdef __cplusplus
}
#endif

#endif
