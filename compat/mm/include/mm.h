/* The OSSP mm interface, on shm_alloc: memory that a process shares with the children it forks.
 *
 * Create a pool, then fork. Allocation needs no lock; the locks are for your own data.
 * After a failure, errno and mm_error() say why. */
#ifndef MM_H
#define MM_H 1

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/types.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef void MM;
typedef enum { MM_LOCK_RD = 0, MM_LOCK_RW = 1 } mm_lock_mode;

/* Pools. */

/* `size` is raised to 8192 and capped at mm_maxsize(), which 0 also means. That largest pool is
 * smaller where limits require it. `file` is never touched, but unless it is NULL its directory
 * must exist. */
MM *mm_create(size_t size, const char *file);
/* Ends this process's use of the pool. Its memory goes with the last user. */
void mm_destroy(MM *mm);
/* Frees every block. Nobody may be using the pool. */
void mm_reset(MM *mm);
/* 0, or -1 if chmod or chown would fail. An id of -1 is left as it is. */
int mm_permission(MM *mm, mode_t mode, uid_t owner, gid_t group);

/* 1, or 0 on failure. A lock belongs to the process, is not counted, and ends with the process. */
int mm_lock(MM *mm, mm_lock_mode mode);
int mm_unlock(MM *mm);

/* A block takes its size plus 16, rounded up to 8, from mm_available(). Size 0 gives NULL. */
void *mm_malloc(MM *mm, size_t size);
void *mm_calloc(MM *mm, size_t number, size_t size);
char *mm_strdup(MM *mm, const char *str);
/* Whenever it gives NULL, the block stays. */
void *mm_realloc(MM *mm, void *ptr, size_t size);
/* Anything but a live block of this pool is refused. */
void mm_free(MM *mm, void *ptr);
/* The size last asked for, or (size_t)-1 for what is not a live block. */
size_t mm_sizeof(MM *mm, const void *ptr);

size_t mm_available(MM *mm);
size_t mm_maxsize(void);
/* This thread's latest error, or NULL. */
char *mm_error(void);
/* Describes the pool on standard error. */
void mm_display_info(MM *mm);

/* The same for one process-wide pool. MM_create gives 1, or 0 on failure or if there is one. */

int MM_create(size_t size, const char *file);
void MM_destroy(void);
void MM_reset(void);
int MM_permission(mode_t mode, uid_t owner, gid_t group);
int MM_lock(mm_lock_mode mode);
int MM_unlock(void);
void *MM_malloc(size_t size);
void *MM_calloc(size_t number, size_t size);
char *MM_strdup(const char *str);
void *MM_realloc(void *ptr, size_t size);
void MM_free(void *ptr);
size_t MM_sizeof(const void *ptr);
size_t MM_available(void);
size_t MM_maxsize(void);
char *MM_error(void);

/* Cores: zeroed shared memory with a lock and no allocator. */

/* `size` is from 1 to mm_core_maxsegsize(). */
void *mm_core_create(size_t size, const char *file);
void mm_core_delete(void *core);
int mm_core_permission(void *core, mode_t mode, uid_t owner, gid_t group);
int mm_core_lock(const void *core, mm_lock_mode mode);
int mm_core_unlock(const void *core);
size_t mm_core_size(const void *core);
size_t mm_core_maxsegsize(void);

/* Round up to a page, or to 8 bytes (both of the last two). 0 if the result does not fit. */
size_t mm_core_align2page(size_t size);
size_t mm_core_align2word(size_t size);
size_t mm_core_align2click(size_t size);

/* The library. */

/* Bits of `type`: 1 starts the text with "mm:alloc: ", 2 with "mm:core: ", and 4 appends the meaning
 * of errno. A NULL `str` clears the error. */
void mm_lib_error_set(unsigned int type, const char *str);
char *mm_lib_error_get(void);
/* The release of OSSP mm whose interface this is: 0x104202, for 1.4.2. */
int mm_lib_version(void);

typedef struct {
    const int v_hex;
    const char *v_short, *v_long, *v_tex, *v_gnu, *v_web, *v_sccs, *v_rcs;
} mm_version_t;
extern mm_version_t mm_version;

#ifdef __cplusplus
}
#endif

#endif
