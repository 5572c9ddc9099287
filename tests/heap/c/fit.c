/* Choosing a fit from C, and what a refusal says. It runs with SHM_SIZE=64M. */
#include <pthread.h>

#include "expect.h"

#define OPEN(...) shm_init_with(&(struct shm_options){__VA_ARGS__}, sizeof(struct shm_options))
#define SAYS(text) expect(strstr(shm_last_error(), (text)) != NULL, (text), shm_last_error(), __LINE__)

static int note_size(const struct shm_size_stats *size, void *context) {
    char *text = context;
    sprintf(text + strlen(text), "%d*%d ", (int)size->live_blocks, (int)size->block_size);
    return size->block_size == 256;
}

static void choosing(void) {
    EXPECT(shm_get_fit() == SHM_FIT_POW2 && get_shm_max_allocatable_size() == 32 * MIB);
    setenv("SHM_FIT", "snug", 1);
    EXPECT_FAILURE(shm_get_fit() == 0, EINVAL, "SHM_FIT");
    EXPECT_FAILURE(!shm_init(NULL, NULL) && get_shm_max_allocatable_size() == 0, EINVAL, "SHM_FIT");
    setenv("SHM_FIT", "tight", 1);
    size_t most = get_shm_max_allocatable_size();
    EXPECT(shm_get_fit() == SHM_FIT_TIGHT && most > 63 * MIB);
    setenv("SHM_MIN_ALLOC", "128K", 1);
    EXPECT(get_shm_max_allocatable_size() == 32 * MIB && unsetenv("SHM_MIN_ALLOC") == 0);
    EXPECT(shm_init(NULL, NULL) && get_shm_max_allocatable_size() == most);
    shm_offt whole = shm_malloc(most);
    EXPECT(whole != SHM_NULL && shm_malloc(most + 1) == SHM_NULL);
    EXPECT(shm_realloc(whole, MIB + 1) == whole && shm_realloc(whole, 5 * MIB) == whole);
    shm_offt tight = shm_malloc(136);
    EXPECT(shm_usable_size(tight) == 144);
    shm_deinit();

    EXPECT_FAILURE(!OPEN(.flags = SHM_OPT_TIGHT_FIT | SHM_OPT_POW2_FIT), EINVAL, "excludes");
    EXPECT(OPEN(.flags = SHM_OPT_POW2_FIT) && shm_get_fit() == SHM_FIT_POW2);
    shm_offt round = shm_malloc(136);
    EXPECT(shm_usable_size(round) == 256 && round % 256 == 0 && get_shm_max_allocatable_size() == 32 * MIB);
    char sizes[100] = "";
    struct shm_heap_stats stats;
    EXPECT(shm_walk_sizes(note_size, sizes) && strcmp(sizes, "1*144 1*256 ") == 0);
    EXPECT(shm_get_stats(&stats, sizeof stats) && stats.live_by_order[8] == 2 && stats.live_by_order[23] == 1);
    EXPECT(stats.live_bytes == 144 + 256 + 5 * MIB);
    EXPECT_FAILURE(!shm_walk_sizes(NULL, NULL), EINVAL, "null");
    shm_free(tight), shm_free(whole);
    shm_deinit();

    unsetenv("SHM_FIT");
    EXPECT(OPEN(.flags = SHM_OPT_TIGHT_FIT) && shm_get_fit() == SHM_FIT_TIGHT);
    EXPECT(get_shm_max_allocatable_size() == most);
    shm_free(round);
    EXPECT_LIVE_BLOCKS(0);
    shm_deinit();
}

static void *reopen(void *unused) {
    shm_deinit();
    EXPECT(OPEN(.backing = SHM_BACKING_ANONYMOUS));
    return unused;
}

static void refusals(void) {
    EXPECT(shm_init(NULL, NULL));
    EXPECT_FAILURE(!shm_malloc(40 * MIB), ENOMEM, "asked for 41943040 bytes; the largest is 33554432");
    SAYS("SHM_FIT=tight");
    EXPECT_FAILURE(!shm_malloc_owned(99 * MIB), ENOMEM, "shm-alloc grow");
    EXPECT_FAILURE(!shm_root_find_or_create("root", 41 * MIB, NULL, NULL), ENOMEM, "42991616 bytes");
    EXPECT_FAILURE(!ptr_calloc(SIZE_MAX / 2, 3), ENOMEM, "9223372036854775807 times 3 bytes");
    EXPECT_FAILURE(!shm_aligned_alloc(64 * MIB, 8), ENOMEM, "8 bytes aligned to 67108864");
    SAYS("SHM_SIZE");

    shm_offt half = shm_malloc(32 * MIB), small = shm_malloc(16 * MIB);
    EXPECT(half && small);
    EXPECT_FAILURE(!shm_realloc(small, 32 * MIB), ENOMEM, "33554432 bytes; the largest that fits now is about 8388608");
    SAYS("shm-alloc grow");
    EXPECT_FAILURE(!ptr_malloc(9 * MIB), ENOMEM, "SHM_FIT=tight");
    /* A text that has been read stays as it is. */
    const char *text = shm_last_error();
    shm_free(small);
    EXPECT(shm_last_error() == text && strstr(text, "about 8388608"));

    /* A later failure replaces a refusal that nobody has read. */
    EXPECT(!shm_malloc(32 * MIB));
    EXPECT_FAILURE(!shm_usable_size(half + 16), EINVAL, "inside a block");
    EXPECT(!shm_aligned_alloc(4096, 31 * MIB));
    shm_deinit();
    SAYS("32505856 bytes aligned to 4096; the largest that fits now is about 16777216");

    /* The figures of another heap would be false. */
    pthread_t other;
    EXPECT(shm_init(NULL, NULL) && !shm_malloc(32 * MIB));
    EXPECT(pthread_create(&other, NULL, reopen, NULL) == 0 && pthread_join(other, NULL) == 0);
    SAYS("(asked for 33554432 bytes)");
}

int main(void) {
    choosing();
    refusals();
    return 0;
}
