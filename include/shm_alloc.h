/* shm_alloc: one heap in a mapped file, shared by many threads and processes.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * A call that fails returns SHM_NULL, NULL, 0, -1 or false, and sets errno and shm_last_error().
 * The manual is shm_alloc(3). Link with -lshm_alloc, or ask pkg-config for shm_alloc.
 */
#ifndef SHM_ALLOC_H
#define SHM_ALLOC_H

/* Programs rely on getting these through this header. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>
#if !defined(__cplusplus) && !defined(__STDC_NO_ATOMICS__)
#include <stdatomic.h>
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* A block's distance from get_shm_user_base(). It means the same in every process, and
 * _Atomic(shm_offt) is lock-free. */
typedef unsigned long shm_offt;
#define PRIu_shm_offt "lu"

/* The offset of no block. A store through it faults. */
#define SHM_NULL 0UL

#define SHM_OFFT_TO_ADDR(offset) ((void *)((uint8_t *)get_shm_user_base() + (offset)))
#define SHM_ADDR_TO_OFFT(address) ((shm_offt)((uintptr_t)(address) - (uintptr_t)get_shm_user_base()))

/* ---- Opening and closing ---- */

/* Opens or creates the heap in `file`, or in $SHM_FILE if that is NULL. An `address` that is not
 * NULL has the meaning of MAP_FIXED for get_mapping_size_needed_by_shm() bytes. If the heap is open
 * already, it returns true. */
bool shm_init(void *address, const char *file);

/* Detaches and frees this process's owned blocks. The file and all other blocks stay. No other
 * thread may be using the heap. */
void shm_deinit(void);

/* The address of offset 0, or NULL before shm_init. */
void *get_shm_user_base(void);

/* How this process's requests are rounded up: $SHM_FIT, or a flag of shm_init_with. Processes with
 * either fit share one heap and free each other's blocks. */
enum {
    SHM_FIT_POW2 = 1, /* to a power of two, of which the offset is a multiple; the default */
    SHM_FIT_TIGHT = 2 /* by about an eighth at most; the offset is a multiple of 16, and of every
                       * power of two up to 64 KiB that divides the size asked for */
};

/* These five work before shm_init too. The largest size is that for this process's fit. */
int shm_get_fit(void);
size_t get_mapping_size_needed_by_shm(void);
size_t get_shm_max_allocatable_size(void);
size_t get_shm_min_allocatable_size(void);
size_t get_sizeof_block_header(void);

/* The cause of this thread's last failure, or "". Valid until its next failure. After a refusal it
 * gives the size asked for, the largest that fits and the setting to change. */
const char *shm_last_error(void);

enum {
    SHM_BACKING_PATH = 0,      /* the file `path`, or $SHM_FILE */
    SHM_BACKING_FD = 1,        /* the open file or memfd `fd`, which stays the caller's */
    SHM_BACKING_ANONYMOUS = 2, /* no name; shared across fork and through shm_get_fd */
    SHM_BACKING_PRIVATE = 3,   /* no name; a forked child gets a copy */
    SHM_BACKING_MEMORY = 4     /* `size` bytes of the caller's at `address`: zeros, or a heap */
};

enum {
    SHM_OPT_CREATE_NEW = 1 << 0,       /* fail if the heap exists */
    SHM_OPT_OPEN_EXISTING = 1 << 1,    /* fail if it does not */
    SHM_OPT_READ_ONLY = 1 << 2,        /* never write to it */
    SHM_OPT_RECORDED_ADDRESS = 1 << 3, /* map it where its creator did */
    SHM_OPT_PREFAULT = 1 << 4,         /* reserve and fault in all of it now */
    SHM_OPT_LOCK = 1 << 5,             /* prefault, and lock it in memory */
    SHM_OPT_HUGE_PAGES = 1 << 6,       /* prefault onto huge pages, or fail */
    SHM_OPT_NO_DUMP = 1 << 7,          /* leave it out of core dumps */
    SHM_OPT_TIGHT_FIT = 1 << 8,        /* SHM_FIT_TIGHT, whatever $SHM_FIT says */
    SHM_OPT_POW2_FIT = 1 << 9          /* SHM_FIT_POW2, whatever $SHM_FIT says */
};

/* Start from all zeros. A setting left at zero comes from the environment, as for shm_init. */
struct shm_options {
    uint32_t backing; /* SHM_BACKING_* */
    uint32_t flags;   /* SHM_OPT_* */
    const char *path;
    void *address; /* unlike shm_init's, the range must be vacant */
    uint64_t size;
    uint64_t min_alloc;
    uint64_t max_alloc;
    uint32_t mode;
    int fd;
};

/* As shm_init, but it fails if the heap is open already. Here and below, `size` is the sizeof of
 * the struct, which lets later versions add fields. */
bool shm_init_with(const struct shm_options *options, size_t size);

/* Whether opening created the heap. */
bool shm_was_created(void);

/* The heap's descriptor, to pass to another process. Do not close it. */
int shm_get_fd(void);

/* Removes a heap's file (NULL: $SHM_FILE). It refuses any other file and, without `force`, a heap
 * that is in use. */
bool shm_remove(const char *file, bool force);

/* ---- Blocks. These never wait, and are safe in signal handlers and after fork. ---- */

shm_offt shm_malloc(size_t size);
shm_offt shm_calloc(size_t count, size_t size);
shm_offt shm_aligned_alloc(size_t alignment, size_t size);

/* On failure the block is unchanged. SHM_NULL allocates; size 0 frees. A large block
 * shrinks where it lies, even in a full heap, and grows there if the memory after it is free. */
shm_offt shm_realloc(shm_offt offset, size_t size);

/* SHM_NULL is ignored. A freed, interior or foreign offset sets errno to EINVAL and harms nothing. */
void shm_free(shm_offt offset);

/* The bytes of a live block that may be used. */
size_t shm_usable_size(shm_offt offset);

void *ptr_malloc(size_t size);
void *ptr_calloc(size_t count, size_t size);
void *ptr_realloc(void *pointer, size_t size);
void ptr_free(void *pointer);

/* An owned block is freed once its process has died or called shm_deinit. shm_adopt makes the
 * caller the owner of a live block that it may free; shm_disown makes its block plain again. */
shm_offt shm_malloc_owned(size_t size);
bool shm_adopt(shm_offt offset);
bool shm_disown(shm_offt offset);

/* ---- Named roots. These never wait. A name has 1 to SHM_ROOT_NAME_MAX bytes. ---- */

#define SHM_ROOT_NAME_MAX 108
#define SHM_ROOTS_MAX 1152

/* The offset that `name` stands for, or SHM_NULL with errno ENOENT. */
shm_offt shm_root_get(const char *name);

/* SHM_NULL removes the name. A root does not keep its block alive: disown an owned block first. */
bool shm_root_set(const char *name, shm_offt offset);

/* Sets the root if it holds *expected, where SHM_NULL means that there is no such name. If it does
 * not, errno is EAGAIN and *expected is what it holds. */
bool shm_root_compare_exchange(const char *name, shm_offt *expected, shm_offt desired);

/* Returns what the name stood for, and frees nothing. */
shm_offt shm_root_remove(const char *name);

/* The block called `name`. If there is none, `init` (unless NULL) fills in `size` zeroed bytes and
 * they get the name. Callers that race may each run `init`, and all get the same block. A smaller
 * block, a queue or a typed Rust object of that name sets errno to EPROTOTYPE. */
shm_offt shm_root_find_or_create(const char *name, size_t size, void (*init)(void *block, void *context),
                                 void *context);

/* Calls `visit` for each root in order of name, until it returns nonzero. */
bool shm_root_list(int (*visit)(const char *name, shm_offt offset, void *context), void *context);

/* ---- Queues of blocks, for any number of senders and receivers. ---- */

/* It lies in the heap, so there is no handle to release. */
typedef struct shm_queue shm_queue;

/* A timeout is this, 0 to fail at once with EAGAIN, or the nanoseconds until ETIMEDOUT. Signals do
 * not end a wait. */
#define SHM_FOREVER (-1)

/* A queue is a root. One that exists keeps its capacity. */
shm_queue *shm_queue_find_or_create(const char *name, size_t capacity);
shm_queue *shm_queue_find(const char *name);

/* Gives away a block whose first `length` bytes are the message. On failure it stays the caller's.
 * An owned block has no owner while it is queued, and then belongs to its receiver. */
bool shm_queue_send(shm_queue *queue, shm_offt block, size_t length, int64_t timeout_ns);

/* The oldest block, for the caller to free. `length` may be NULL. */
shm_offt shm_queue_receive(shm_queue *queue, size_t *length, int64_t timeout_ns);

/* From now on sending fails with EPIPE, and so does receiving once the queue is empty. */
bool shm_queue_close(shm_queue *queue);

/* The messages that wait. */
size_t shm_queue_count(const shm_queue *queue);

/* Removes the name, and frees the queue and its messages. No process may use it any more. */
bool shm_queue_destroy(const char *name);

/* These wait until a receive, or a send, would not. A signal handler ends them with EINTR. */
bool shm_queue_wait(const shm_queue *queue, int64_t timeout_ns);
bool shm_queue_wait_for_room(const shm_queue *queue, int64_t timeout_ns);

/* A descriptor for poll and epoll. It becomes readable when a receive would not wait, and stays so
 * until shm_watch_receive, which never waits, fails with EAGAIN. A watch has a thread. */
typedef struct shm_watch shm_watch;
shm_watch *shm_queue_watch(shm_queue *queue);
int shm_watch_fd(shm_watch *watch);
shm_offt shm_watch_receive(shm_watch *watch, size_t *length);
void shm_watch_close(shm_watch *watch);

/* ---- Shared values. One is freed when its last holder in any process lets go or dies. ---- */

/* The caller holds it. Fill it in before others get it. */
shm_offt shm_shared_alloc(size_t size);

/* These need a hold of the calling process, and fail with EPERM without one. shm_hold adds a hold
 * and shm_release ends one. Releasing SHM_NULL does nothing. */
ssize_t shm_shared_size(shm_offt value);
bool shm_hold(shm_offt value);
bool shm_release(shm_offt value);

/* A cell has the current value, or none for SHM_NULL. It lies in the heap: found by name, or as a
 * field that starts as zeros. Store SHM_NULL before freeing a block that has one. */
typedef struct shm_cell {
    uint64_t opaque;
} shm_cell;
shm_cell *shm_cell_find_or_create(const char *name);

/* A new hold, or SHM_NULL with errno ENOENT. */
shm_offt shm_cell_load(shm_cell *cell);

/* The cell takes a hold of its own. `old` gets a new hold on the value that was replaced. If the
 * cell does not have `expected`, errno is EAGAIN. */
bool shm_cell_store(shm_cell *cell, shm_offt value);
bool shm_cell_swap(shm_cell *cell, shm_offt value, shm_offt *old);
bool shm_cell_compare_and_swap(shm_cell *cell, shm_offt expected, shm_offt desired);

/* ---- Topics. Each shared value that is published goes to every subscriber, with no copy. ---- */

typedef struct shm_topic shm_topic;
typedef struct shm_subscription shm_subscription;

/* A topic is a root. A subscriber can be `capacity` messages behind. */
shm_topic *shm_topic_find_or_create(const char *name, size_t capacity);
shm_topic *shm_topic_find(const char *name);

/* The caller keeps its hold. It waits only for a subscriber with SHM_SUBSCRIBE_WAIT. */
bool shm_topic_publish(shm_topic *topic, shm_offt value, int64_t timeout_ns);
bool shm_topic_wait_for_room(const shm_topic *topic, int64_t timeout_ns);
size_t shm_topic_subscribers(const shm_topic *topic);

/* Removes the name and frees the topic. No process may use it or a subscription to it any more. */
bool shm_topic_destroy(const char *name);

enum {
    SHM_SUBSCRIBE_WAIT = 1 << 0,     /* when slow, make publishers wait instead of losing the oldest */
    SHM_SUBSCRIBE_FROM_LAST = 1 << 1 /* start with the last message that was published */
};

/* It is the calling process's, and ends with that. End it before shm_deinit. */
shm_subscription *shm_subscribe(shm_topic *topic, uint32_t flags);
void shm_unsubscribe(shm_subscription *subscription);

/* A hold on the next message. */
shm_offt shm_subscription_receive(shm_subscription *subscription, int64_t timeout_ns);

/* How many messages in all were dropped before one that was received. */
uint64_t shm_subscription_missed(const shm_subscription *subscription);

/* As shm_queue_wait and shm_watch_fd. */
bool shm_subscription_wait(const shm_subscription *subscription, int64_t timeout_ns);
int shm_subscription_fd(shm_subscription *subscription);

/* ---- Maps and caches of bytes. No call waits for another. ---- */

/* A map is a root. With a `max_bytes` above 0 it is a cache, in which each entry counts its key, its
 * value and 64 bytes. One that exists keeps its budget. */
typedef struct shm_map shm_map;
shm_map *shm_map_find_or_create(const char *name, uint64_t max_bytes);
shm_map *shm_map_find(const char *name);

/* The size of the value, of which up to `capacity` bytes are copied. For an absent key it returns
 * -1, and errno is ENOENT. */
ssize_t shm_map_get(shm_map *map, const void *key, size_t key_size, void *buffer, size_t capacity);

/* The value where it lies, which stays as it is until shm_map_unref. */
typedef struct shm_map_ref shm_map_ref;
shm_map_ref *shm_map_get_ref(shm_map *map, const void *key, size_t key_size, const void **value,
                             size_t *size);
void shm_map_unref(shm_map_ref *ref);

/* The entry expires after `ttl_ns`, or never for SHM_FOREVER. The second fails with EEXIST. */
bool shm_map_put(shm_map *map, const void *key, size_t key_size, const void *value, size_t size,
                 int64_t ttl_ns);
bool shm_map_put_if_absent(shm_map *map, const void *key, size_t key_size, const void *value, size_t size,
                           int64_t ttl_ns);

/* NULL stands for no value. If the key does not have the expected bytes, errno is EAGAIN. */
bool shm_map_compare_and_swap(shm_map *map, const void *key, size_t key_size, const void *expected,
                              size_t expected_size, const void *value, size_t size, int64_t ttl_ns);

/* Adds to an int64_t. An absent key starts at 0 with `ttl_ns`; any other keeps its expiry. `result`
 * may be NULL. */
bool shm_map_add(shm_map *map, const void *key, size_t key_size, int64_t delta, int64_t ttl_ns,
                 int64_t *result);

bool shm_map_remove(shm_map *map, const void *key, size_t key_size);

/* Calls `visit` with a copy of each entry, until it returns nonzero. */
bool shm_map_walk(shm_map *map,
                  int (*visit)(const void *key, size_t key_size, const void *value, size_t size,
                               void *context),
                  void *context);

struct shm_map_stats {
    uint64_t entries;
    uint64_t bytes; /* what they count against the budget */
    uint64_t max_bytes;
    uint64_t evictions; /* of entries that had not expired */
};

/* Exact when the map is quiet. */
ssize_t shm_map_count(shm_map *map);
bool shm_map_get_stats(shm_map *map, struct shm_map_stats *stats, size_t size);

bool shm_map_clear(shm_map *map);

/* Removes the name, and frees the map and its entries. No process may use it any more. */
bool shm_map_destroy(const char *name);

/* ---- A lock whose next taker is told that the holder died. ---- */

/* It lies in the heap, and starts as zeros. */
typedef struct shm_mutex {
    uint64_t opaque[2];
} shm_mutex;

/* Returns 0, or SHM_HOLDER_DIED, with the lock. With a timeout of 0 it fails with EBUSY. */
#define SHM_HOLDER_DIED 1
int shm_mutex_lock(shm_mutex *mutex, int64_t timeout_ns);
bool shm_mutex_unlock(shm_mutex *mutex);

/* ---- For lock-free structures of your own. A `word` is an _Atomic(shm_offt) in the heap. ---- */

/* Reads the word, and keeps shm_retire from freeing that block until shm_unprotect or the death of
 * this process. For SHM_NULL, errno is ENOENT. */
shm_offt shm_protect(const void *word);
bool shm_unprotect(shm_offt block);

/* Frees a block that nothing leads to any more, once nobody protects it. */
bool shm_retire(shm_offt block);

/* A compare-and-swap that in the same step makes `block` plain, or retires it, so that a kill leaks
 * nothing. Use the word only through these and shm_protect. On a mismatch errno is EAGAIN. */
bool shm_compare_and_link(void *word, shm_offt expected, shm_offt block);
bool shm_compare_and_retire(void *word, shm_offt block, shm_offt desired);

/* A uint64_t with a block's offset and a 28-bit count of changes, against ABA. Zero is SHM_NULL. */
#define SHM_TAGGED_OFFT(tagged) ((shm_offt)((uint64_t)(tagged) << 28 >> 24))
#define SHM_TAGGED_NEXT(tagged, offset) ((((uint64_t)(tagged) >> 36) + 1) << 36 | (uint64_t)(offset) >> 4)

/* ---- Looking after the heap. These are not for signal handlers. ---- */

struct shm_heap_stats {
    uint64_t capacity; /* the size asked for at creation */
    uint64_t live_blocks;
    uint64_t live_bytes;
    uint64_t free_bytes;
    uint64_t lost_bytes; /* in the hands of killed processes, until recovery */
    uint64_t resident_bytes;
    uint64_t largest_free_block; /* under this process's fit */
    uint64_t attached_processes;
    uint64_t live_by_order[64]; /* index k counts the blocks above 2^(k-1) and up to 2^k bytes */
    uint64_t free_by_order[64]; /* index k counts the blocks of 2^k bytes */
};

/* Exact when the heap is quiet. */
bool shm_get_stats(struct shm_heap_stats *stats, size_t size);

struct shm_size_stats {
    uint64_t block_size;
    uint64_t live_blocks;
    uint64_t free_blocks; /* those that lie among the live ones */
};

/* Calls `visit` for each size of which a block is live, smallest first, until it returns nonzero. */
bool shm_walk_sizes(int (*visit)(const struct shm_size_stats *size, void *context), void *context);

/* Verifies the heap. If it is damaged, errno is EUCLEAN and shm_last_error names the first fault. */
bool shm_check(void);

struct shm_block {
    shm_offt offset;
    size_t size;   /* the room that it takes: a power of two, unless a tight fit made it */
    int64_t owner; /* a pid, or -1 for a plain block */
};

/* Calls `visit` for each live block in address order, until it returns nonzero. */
bool shm_walk(int (*visit)(const struct shm_block *block, void *context), void *context);

struct shm_recovery {
    uint64_t processes;    /* dead ones that were cleaned up after */
    uint64_t owned_blocks; /* theirs, now free */
    uint64_t owned_bytes;
    uint64_t lost_bytes; /* regained from calls that a kill cut short */
    uint64_t complete;   /* 1 if nothing remains lost */
};

/* Brings back what dead processes held, while the others keep running. `report` may be NULL. */
bool shm_recover(struct shm_recovery *report, size_t size);

/* Returns free pages to the system. `released` may be NULL. With $SHM_PURGE_DELAY, in
 * milliseconds, a thread does that by itself. */
bool shm_trim(size_t *released);

/* Writes the heap to its disk and waits. */
bool shm_flush(void);

/* ---- Several heaps in one process. ---- */

/* A heap of the caller's own, which needs no shm_init and is independent of that heap. No other
 * thread may be using a heap that is closed. Closing NULL or shm_heap_global() does nothing. */
typedef struct shm_heap shm_heap;
shm_heap *shm_heap_open(const struct shm_options *options, size_t size);
void shm_heap_close(shm_heap *heap);

/* Stands for the heap of shm_init, whichever that is at the time of each call. */
shm_heap *shm_heap_global(void);

/* The address of offset 0. */
void *shm_heap_base(shm_heap *heap);

/* Each of these is the function without "heap_", for `heap`. Those that take a queue, topic, map,
 * cell, lock or word need no such form: they work on the heap in which that lies. */
bool shm_heap_was_created(shm_heap *heap);
int shm_heap_get_fd(shm_heap *heap);

shm_offt shm_heap_malloc(shm_heap *heap, size_t size);
shm_offt shm_heap_calloc(shm_heap *heap, size_t count, size_t size);
shm_offt shm_heap_aligned_alloc(shm_heap *heap, size_t alignment, size_t size);
shm_offt shm_heap_realloc(shm_heap *heap, shm_offt offset, size_t size);
void shm_heap_free(shm_heap *heap, shm_offt offset);
size_t shm_heap_usable_size(shm_heap *heap, shm_offt offset);
shm_offt shm_heap_malloc_owned(shm_heap *heap, size_t size);
bool shm_heap_adopt(shm_heap *heap, shm_offt offset);
bool shm_heap_disown(shm_heap *heap, shm_offt offset);

shm_offt shm_heap_root_get(shm_heap *heap, const char *name);
bool shm_heap_root_set(shm_heap *heap, const char *name, shm_offt offset);
bool shm_heap_root_compare_exchange(shm_heap *heap, const char *name, shm_offt *expected, shm_offt desired);
shm_offt shm_heap_root_remove(shm_heap *heap, const char *name);
shm_offt shm_heap_root_find_or_create(shm_heap *heap, const char *name, size_t size,
                                      void (*init)(void *block, void *context), void *context);
bool shm_heap_root_list(shm_heap *heap, int (*visit)(const char *name, shm_offt offset, void *context),
                        void *context);

shm_queue *shm_heap_queue_find_or_create(shm_heap *heap, const char *name, size_t capacity);
shm_queue *shm_heap_queue_find(shm_heap *heap, const char *name);
bool shm_heap_queue_destroy(shm_heap *heap, const char *name);
shm_topic *shm_heap_topic_find_or_create(shm_heap *heap, const char *name, size_t capacity);
shm_topic *shm_heap_topic_find(shm_heap *heap, const char *name);
bool shm_heap_topic_destroy(shm_heap *heap, const char *name);
shm_map *shm_heap_map_find_or_create(shm_heap *heap, const char *name, uint64_t max_bytes);
shm_map *shm_heap_map_find(shm_heap *heap, const char *name);
bool shm_heap_map_destroy(shm_heap *heap, const char *name);
shm_cell *shm_heap_cell_find_or_create(shm_heap *heap, const char *name);

shm_offt shm_heap_shared_alloc(shm_heap *heap, size_t size);
ssize_t shm_heap_shared_size(shm_heap *heap, shm_offt value);
bool shm_heap_hold(shm_heap *heap, shm_offt value);
bool shm_heap_release(shm_heap *heap, shm_offt value);
bool shm_heap_unprotect(shm_heap *heap, shm_offt block);
bool shm_heap_retire(shm_heap *heap, shm_offt block);

bool shm_heap_get_stats(shm_heap *heap, struct shm_heap_stats *stats, size_t size);
bool shm_heap_walk_sizes(shm_heap *heap, int (*visit)(const struct shm_size_stats *size, void *context),
                         void *context);
bool shm_heap_walk(shm_heap *heap, int (*visit)(const struct shm_block *block, void *context), void *context);
bool shm_heap_check(shm_heap *heap);
bool shm_heap_recover(shm_heap *heap, struct shm_recovery *report, size_t size);
bool shm_heap_trim(shm_heap *heap, size_t *released);
bool shm_heap_flush(shm_heap *heap);

#ifdef __cplusplus
}
#endif

#endif
