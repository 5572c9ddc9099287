#include <shm_alloc.h>

#include "../facts.h"

DECLARED(shm_init, _Bool (void *, const char *));
DECLARED(shm_deinit, void (void));
DECLARED(get_shm_user_base, void *(void));
DECLARED(get_mapping_size_needed_by_shm, size_t (void));
DECLARED(get_shm_max_allocatable_size, size_t (void));
DECLARED(get_shm_min_allocatable_size, size_t (void));
DECLARED(get_sizeof_block_header, size_t (void));
DECLARED(shm_last_error, const char *(void));
DECLARED(shm_init_with, _Bool (const struct shm_options *, size_t));
DECLARED(shm_was_created, _Bool (void));
DECLARED(shm_get_fd, int (void));
DECLARED(shm_remove, _Bool (const char *, _Bool));
DECLARED(shm_malloc, shm_offt (size_t));
DECLARED(shm_calloc, shm_offt (size_t, size_t));
DECLARED(shm_aligned_alloc, shm_offt (size_t, size_t));
DECLARED(shm_realloc, shm_offt (shm_offt, size_t));
DECLARED(shm_free, void (shm_offt));
DECLARED(shm_usable_size, size_t (shm_offt));
DECLARED(ptr_malloc, void *(size_t));
DECLARED(ptr_calloc, void *(size_t, size_t));
DECLARED(ptr_realloc, void *(void *, size_t));
DECLARED(ptr_free, void (void *));
DECLARED(shm_malloc_owned, shm_offt (size_t));
DECLARED(shm_adopt, _Bool (shm_offt));
DECLARED(shm_disown, _Bool (shm_offt));
DECLARED(shm_root_get, shm_offt (const char *));
DECLARED(shm_root_set, _Bool (const char *, shm_offt));
DECLARED(shm_root_compare_exchange, _Bool (const char *, shm_offt *, shm_offt));
DECLARED(shm_root_remove, shm_offt (const char *));
DECLARED(shm_root_find_or_create, shm_offt (const char *, size_t, void (*) (void *, void *), void *));
DECLARED(shm_root_list, _Bool (int (*) (const char *, shm_offt, void *), void *));
DECLARED(shm_queue_find_or_create, shm_queue *(const char *, size_t));
DECLARED(shm_queue_find, shm_queue *(const char *));
DECLARED(shm_queue_send, _Bool (shm_queue *, shm_offt, size_t, int64_t));
DECLARED(shm_queue_receive, shm_offt (shm_queue *, size_t *, int64_t));
DECLARED(shm_queue_close, _Bool (shm_queue *));
DECLARED(shm_queue_count, size_t (const shm_queue *));
DECLARED(shm_queue_destroy, _Bool (const char *));
DECLARED(shm_get_stats, _Bool (struct shm_heap_stats *, size_t));
DECLARED(shm_check, _Bool (void));
DECLARED(shm_walk, _Bool (int (*) (const struct shm_block *, void *), void *));
DECLARED(shm_recover, _Bool (struct shm_recovery *, size_t));
DECLARED(shm_trim, _Bool (size_t *));
DECLARED(shm_flush, _Bool (void));
DECLARED(shm_offt, unsigned long);
DECLARED(shm_queue, struct shm_queue);
STRING(PRIu_shm_offt, "lu");
GROWING_LAYOUT(struct shm_options, 56, 8);
FIELD(struct shm_options, backing, 0, uint32_t);
FIELD(struct shm_options, flags, 4, uint32_t);
FIELD(struct shm_options, path, 8, const char *);
FIELD(struct shm_options, address, 16, void *);
FIELD(struct shm_options, size, 24, uint64_t);
FIELD(struct shm_options, min_alloc, 32, uint64_t);
FIELD(struct shm_options, max_alloc, 40, uint64_t);
FIELD(struct shm_options, mode, 48, uint32_t);
FIELD(struct shm_options, fd, 52, int);
GROWING_LAYOUT(struct shm_heap_stats, 1088, 8);
FIELD(struct shm_heap_stats, capacity, 0, uint64_t);
FIELD(struct shm_heap_stats, live_blocks, 8, uint64_t);
FIELD(struct shm_heap_stats, live_bytes, 16, uint64_t);
FIELD(struct shm_heap_stats, free_bytes, 24, uint64_t);
FIELD(struct shm_heap_stats, lost_bytes, 32, uint64_t);
FIELD(struct shm_heap_stats, resident_bytes, 40, uint64_t);
FIELD(struct shm_heap_stats, largest_free_block, 48, uint64_t);
FIELD(struct shm_heap_stats, attached_processes, 56, uint64_t);
FIELD(struct shm_heap_stats, live_by_order, 64, uint64_t[64]);
FIELD(struct shm_heap_stats, free_by_order, 576, uint64_t[64]);
LAYOUT(struct shm_block, 24, 8);
FIELD(struct shm_block, offset, 0, shm_offt);
FIELD(struct shm_block, size, 8, size_t);
FIELD(struct shm_block, owner, 16, int64_t);
GROWING_LAYOUT(struct shm_recovery, 40, 8);
FIELD(struct shm_recovery, processes, 0, uint64_t);
FIELD(struct shm_recovery, owned_blocks, 8, uint64_t);
FIELD(struct shm_recovery, owned_bytes, 16, uint64_t);
FIELD(struct shm_recovery, lost_bytes, 24, uint64_t);
FIELD(struct shm_recovery, complete, 32, uint64_t);
CONSTANT(SHM_NULL, unsigned long, 0);
CONSTANT(SHM_ROOT_NAME_MAX, int, 108);
CONSTANT(SHM_ROOTS_MAX, int, 1152);
CONSTANT(SHM_FOREVER, int, -1);
CONSTANT(SHM_BACKING_PATH, int, 0);
CONSTANT(SHM_BACKING_FD, int, 1);
CONSTANT(SHM_BACKING_ANONYMOUS, int, 2);
CONSTANT(SHM_BACKING_PRIVATE, int, 3);
CONSTANT(SHM_BACKING_MEMORY, int, 4);
CONSTANT(SHM_OPT_CREATE_NEW, int, 1);
CONSTANT(SHM_OPT_OPEN_EXISTING, int, 2);
CONSTANT(SHM_OPT_READ_ONLY, int, 4);
CONSTANT(SHM_OPT_RECORDED_ADDRESS, int, 8);
CONSTANT(SHM_OPT_PREFAULT, int, 16);
CONSTANT(SHM_OPT_LOCK, int, 32);
CONSTANT(SHM_OPT_HUGE_PAGES, int, 64);
CONSTANT(SHM_OPT_NO_DUMP, int, 128);
#ifndef SHM_OFFT_TO_ADDR
#error "SHM_OFFT_TO_ADDR was a macro"
#endif
#ifndef SHM_ADDR_TO_OFFT
#error "SHM_ADDR_TO_OFFT was a macro"
#endif
