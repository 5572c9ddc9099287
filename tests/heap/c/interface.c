/* The functions and macros of shm_alloc.h at work, in the common subset of C99 and C++11. */
#define _POSIX_C_SOURCE 200809L
#include <shm_alloc.h>

/* Programs get FILE, uint8_t, bool and the atomics from that header alone. */
typedef bool (*from_the_header)(FILE *, uint8_t);
#if defined(__STDC_VERSION__) && __STDC_VERSION__ >= 201112L
_Static_assert(ATOMIC_LONG_LOCK_FREE == 2 && _Generic((shm_offt)0, unsigned long: 1), "offsets are lock-free");
#endif

#include "expect.h"

static void offsets(void) {
    shm_offt block = shm_malloc(100);
    EXPECT(block != SHM_NULL && block % 128 == 0 && shm_usable_size(block) == 128);
    EXPECT(SHM_OFFT_TO_ADDR(block) == (uint8_t *)get_shm_user_base() + block);
    EXPECT(SHM_ADDR_TO_OFFT(SHM_OFFT_TO_ADDR(block | 1)) == block + 1);
    char text[32];
    snprintf(text, sizeof text, "%" PRIu_shm_offt, block);
    EXPECT(strtoul(text, NULL, 10) == block && SHM_NULL == 0 && (shm_offt)-1 > 0);

    memset(SHM_OFFT_TO_ADDR(block), 7, 100);
    block = shm_realloc(block, 100000);
    EXPECT(shm_usable_size(block) >= 100000 && all_are(SHM_OFFT_TO_ADDR(block), 7, 100));
    EXPECT(shm_realloc(block, 0) == SHM_NULL);
    block = shm_calloc(25, 4);
    EXPECT(all_are(SHM_OFFT_TO_ADDR(block), 0, 100));
    shm_free(block);

    shm_offt others[] = {shm_realloc(SHM_NULL, 1), shm_malloc(0), shm_calloc(0, 0), shm_aligned_alloc(MIB, 1)};
    EXPECT(shm_usable_size(others[1]) == get_shm_min_allocatable_size());
    EXPECT((uintptr_t)SHM_OFFT_TO_ADDR(others[3]) % MIB == 0);
    EXPECT_LIVE_BLOCKS(4);
    for (int i = 0; i < 4; i++)
        shm_free(others[i]);
}

static void pointers(void) {
    void *first = ptr_malloc(1), *second = ptr_calloc(1000, 1000);
    EXPECT(first && (uintptr_t)first % 16 == 0 && second && all_are(second, 0, 1000000));
    memset(second, 9, 1000000);
    second = ptr_realloc(second, 50);
    EXPECT(all_are(second, 9, 50) && shm_usable_size(SHM_ADDR_TO_OFFT(second)) == 64);
    ptr_free(first);
    EXPECT(ptr_realloc(second, 0) == NULL);
    ptr_free(ptr_realloc(NULL, 1));
}

static void atomics(void) {
#if defined(__STDC_VERSION__) && __STDC_VERSION__ >= 201112L
    _Atomic(shm_offt) *slot = ptr_calloc(1, sizeof *slot);
    pid_t child = fork();
    for (int i = 0; i < 10000; i++)
        shm_free(atomic_exchange(slot, shm_malloc(16)));
    if (child == 0)
        _exit(0);
    EXPECT(succeeds(child));
    shm_free(atomic_load(slot));
    ptr_free((void *)slot);
#endif
}

static int keep_first(const struct shm_block *block, void *first) {
    *(struct shm_block *)first = *block;
    return 1;
}

static int count_all(const struct shm_block *block, void *bytes) {
    *(size_t *)bytes += block->size;
    return 0;
}

static void owners(void) {
    struct shm_block seen;
    shm_offt block = shm_malloc_owned(1000);
    EXPECT(shm_walk(keep_first, &seen) && seen.offset == block && seen.size == 1024 && seen.owner == getpid());
    EXPECT(shm_disown(block) && shm_walk(keep_first, &seen) && seen.owner == -1);

    pid_t child = fork();
    if (child == 0)
        _exit(shm_init(NULL, NULL) && shm_adopt(block) ? 0 : 1);
    struct shm_recovery report;
    EXPECT(succeeds(child) && shm_recover(&report, sizeof report) && shm_recover(NULL, 0));
    EXPECT(report.processes == 1 && report.owned_blocks == 1 && report.owned_bytes == 1024);
    EXPECT(report.lost_bytes == 0 && report.complete == 1);
}

static void maintenance(void) {
    shm_offt small = shm_malloc(16), large = shm_malloc(8 * MIB);
    struct shm_heap_stats stats;
    EXPECT(shm_get_stats(&stats, sizeof stats) && stats.capacity == 1024 * MIB && stats.attached_processes == 1);
    EXPECT(stats.live_blocks == 2 && stats.live_bytes == 8 * MIB + 16 && stats.lost_bytes == 0);
    EXPECT(stats.live_by_order[4] == 1 && stats.live_by_order[23] == 1 && stats.free_by_order[29] == 1);
    EXPECT(stats.resident_bytes > 8 * MIB && stats.largest_free_block == 512 * MIB);
    EXPECT(stats.free_bytes > 1015 * MIB && stats.free_bytes < 1016 * MIB);

    /* A program built against an older, shorter struct. */
    stats.live_bytes = 1;
    EXPECT(shm_get_stats(&stats, offsetof(struct shm_heap_stats, live_bytes)) && stats.live_bytes == 1);

    size_t bytes = 0;
    EXPECT(shm_walk(count_all, &bytes) && bytes == 8 * MIB + 16);
    struct shm_block first;
    EXPECT(shm_walk(keep_first, &first) && first.offset == (small < large ? small : large));
    shm_free(small);
    shm_free(large);
    EXPECT(shm_trim(&bytes) && bytes >= 8 * MIB && shm_trim(NULL) && shm_flush() && shm_get_fd() > 2);
}

static void reopening(void) {
    shm_offt kept = shm_malloc(100);
    memset(SHM_OFFT_TO_ADDR(kept), 5, 100);
    void *base = get_shm_user_base();
    EXPECT(shm_init(NULL, "ignored") && get_shm_user_base() == base && access("ignored", F_OK) != 0);
    EXPECT(shm_malloc_owned(1) != SHM_NULL);
    shm_deinit();
    shm_deinit();
    EXPECT(get_shm_user_base() == NULL && shm_malloc(1) == SHM_NULL);

    /* The argument wins over SHM_FILE, and nothing of the first heap lingers. */
    EXPECT(setenv("SHM_SIZE", "1M", 1) == 0 && shm_init(NULL, "other") && shm_was_created());
    EXPECT(get_shm_max_allocatable_size() == MIB / 2);
    memset(ptr_malloc(100), 6, 100);
    EXPECT_LIVE_BLOCKS(1);
    shm_deinit();

    int lowest_free = dup(2);
    close(lowest_free);
    for (int i = 0; i < 50; i++) {
        EXPECT(shm_init(NULL, NULL) && !shm_was_created() && all_are(SHM_OFFT_TO_ADDR(kept), 5, 100));
        ptr_free(ptr_malloc(100));
        EXPECT_LIVE_BLOCKS(1);
        shm_deinit();
    }
    EXPECT(dup(2) == lowest_free);
    EXPECT(shm_remove("other", false) && shm_remove(NULL, false) && access(getenv("SHM_FILE"), F_OK) != 0);
}

int main(void) {
    errno = EDOM;
    EXPECT(get_shm_user_base() == NULL && get_sizeof_block_header() == 0);
    EXPECT(get_mapping_size_needed_by_shm() > get_shm_max_allocatable_size());
    EXPECT(shm_init(NULL, NULL) && shm_was_created());
    void (*const parts[])(void) = {offsets, pointers, atomics, owners, maintenance};
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) {
        EXPECT(shm_recover(NULL, 0));
        parts[i]();
        EXPECT_LIVE_BLOCKS(0);
        EXPECT(errno == EDOM && *shm_last_error() == '\0');
    }
    reopening();
    return 0;
}
