/* Each bad input, in an empty folder, with no SHM_FILE and a SHM_SIZE of 1 MiB. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/stat.h>

#include "expect.h"

#define EXPECT_REFUSED(call, cause) EXPECT_FAILURE(((call), true), EINVAL, cause)

static void before_init(void) {
    const char *cause = "shm_init";
    struct shm_heap_stats stats;
    EXPECT_FAILURE(shm_malloc(1) == SHM_NULL, EINVAL, cause);
    EXPECT_FAILURE(shm_calloc(1, 1) == SHM_NULL, EINVAL, cause);
    EXPECT_FAILURE(shm_aligned_alloc(16, 1) == SHM_NULL, EINVAL, cause);
    EXPECT_FAILURE(shm_realloc(SHM_NULL, 1) == SHM_NULL, EINVAL, cause);
    EXPECT_FAILURE(shm_malloc_owned(1) == SHM_NULL, EINVAL, cause);
    EXPECT_FAILURE(shm_usable_size(MIB) == 0, EINVAL, cause);
    EXPECT_FAILURE(!ptr_malloc(1), EINVAL, cause);
    EXPECT_FAILURE(!ptr_calloc(1, 1), EINVAL, cause);
    EXPECT_FAILURE(!ptr_realloc(&stats, 1), EINVAL, cause);
    EXPECT_FAILURE(!shm_adopt(MIB) && !shm_disown(MIB), EINVAL, cause);
    EXPECT_FAILURE(!shm_get_stats(&stats, sizeof stats) && !shm_check() && !shm_recover(NULL, 0), EINVAL, cause);
    EXPECT_FAILURE(!shm_trim(NULL) && !shm_flush() && shm_get_fd() == -1 && !shm_was_created(), EINVAL, cause);
    EXPECT_REFUSED(shm_free(MIB), cause);
    EXPECT_REFUSED(ptr_free(&stats), cause);
}

static void files(void) {
    EXPECT_FAILURE(!shm_init(NULL, NULL), EINVAL, "SHM_FILE");
    EXPECT_FAILURE(!shm_init(NULL, ""), EINVAL, "no file name");
    EXPECT_FAILURE(!shm_remove(NULL, true), EINVAL, "SHM_FILE");
    EXPECT_FAILURE(!shm_init(NULL, "missing/heap"), ENOENT, "missing/heap");
    EXPECT_FAILURE(!shm_remove("missing", true), ENOENT, "missing");
    EXPECT_FAILURE(!shm_init(NULL, "."), EISDIR, "directory");
    EXPECT(mkfifo("fifo", 0600) == 0);
    EXPECT_FAILURE(!shm_init(NULL, "fifo"), EINVAL, "FIFO");
    char endless[5000] = {0};
    EXPECT_FAILURE(!shm_init(NULL, memset(endless, 'x', sizeof endless - 1)), ENAMETOOLONG, "too long");
    EXPECT_FAILURE(!shm_init((void *)0x2000000008, "heap"), EINVAL, "not aligned");

    FILE *notes = fopen("notes", "w+");
    EXPECT(fputs("precious", notes) >= 0 && fflush(notes) == 0);
    EXPECT_FAILURE(!shm_init(NULL, "notes"), EINVAL, "not a heap");
    EXPECT_FAILURE(!shm_remove("notes", true), EINVAL, "not a heap");
    char text[16] = {0};
    rewind(notes);
    EXPECT(fread(text, 1, sizeof text, notes) == 8 && strcmp(text, "precious") == 0 && fclose(notes) == 0);
    EXPECT(access("heap", F_OK) != 0);
    EXPECT_FAILURE(!shm_init((void *)-(intptr_t)MIB, "too high"), ENOMEM, "address");
}

static void settings(void) {
    static const char *const cases[][2] = {
        {"SHM_SIZE", "lots"},    {"SHM_SIZE", "-1"},      {"SHM_SIZE", "0"},      {"SHM_SIZE", "2T"},
        {"SHM_MIN_ALLOC", "24"}, {"SHM_MIN_ALLOC", "1M"}, {"SHM_MAX_ALLOC", "8"}, {"SHM_MAX_ALLOC", "2M"},
        {"SHM_MODE", "0999"},    {"SHM_MODE", "rw"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const char *name = cases[i][0];
        setenv(name, cases[i][1], 1);
        EXPECT_FAILURE(!shm_init(NULL, "heap") && !get_shm_user_base(), EINVAL, name);
        EXPECT_FAILURE(get_mapping_size_needed_by_shm() == 0, EINVAL, name);
        EXPECT_FAILURE(get_shm_max_allocatable_size() + get_shm_min_allocatable_size() == 0, EINVAL, name);
        EXPECT(access("heap", F_OK) != 0);
        unsetenv(name);
        setenv("SHM_SIZE", "1M", 1);
    }
}

static void sizes(void) {
    size_t most = get_shm_max_allocatable_size();
    const size_t excessive[] = {most + 1, (size_t)1 << 32, (size_t)1 << 63, SIZE_MAX - 15, SIZE_MAX};
    char *kept = strcpy(ptr_malloc(5), "kept");
    for (size_t i = 0; i < sizeof excessive / sizeof *excessive; i++) {
        EXPECT_FAILURE(shm_malloc(excessive[i]) == SHM_NULL, ENOMEM, "too large");
        EXPECT_FAILURE(shm_aligned_alloc(16, excessive[i]) == SHM_NULL, ENOMEM, "too large");
        EXPECT_FAILURE(!ptr_malloc(excessive[i]), ENOMEM, "too large");
        EXPECT_FAILURE(!ptr_calloc(1, excessive[i]), ENOMEM, "too large");
        EXPECT_FAILURE(!ptr_realloc(kept, excessive[i]), ENOMEM, "too large");
    }
    EXPECT_FAILURE(shm_calloc(SIZE_MAX / 2 + 2, 2) == SHM_NULL, ENOMEM, "overflows");
    EXPECT_FAILURE(shm_aligned_alloc(2 * most, 1) == SHM_NULL, ENOMEM, "too large");
    EXPECT_FAILURE(shm_aligned_alloc(0, 1) == SHM_NULL, EINVAL, "power of two");
    EXPECT_FAILURE(shm_aligned_alloc(24, 100) == SHM_NULL, EINVAL, "power of two");

    shm_offt half = shm_malloc(most - get_sizeof_block_header());
    EXPECT(half != SHM_NULL);
    EXPECT_FAILURE(shm_malloc(most) == SHM_NULL, ENOMEM, "out of memory");
    EXPECT_FAILURE(!ptr_realloc(kept, most), ENOMEM, "out of memory");
    EXPECT(strcmp(kept, "kept") == 0);
    shm_free(half);
    ptr_free(kept);
}

static void frees(size_t size) {
    shm_offt live = shm_malloc(size), freed = shm_malloc(size);
    memset(SHM_OFFT_TO_ADDR(live), 7, size);
    shm_free(freed);
    const struct {
        shm_offt offset;
        const char *cause;
    } cases[] = {
        {freed, "already free"}, {live + 1, "inside"},         {live + size / 2, "inside"},
        {1, "outside"},          {MIB, "outside"},             {live + (1ul << 32), "outside"},
        {-1ul, "outside"},       {SHM_ADDR_TO_OFFT(&size), "outside"},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        shm_offt offset = cases[i].offset;
        EXPECT_REFUSED(shm_free(offset), cases[i].cause);
        EXPECT_REFUSED(ptr_free((void *)((uintptr_t)get_shm_user_base() + offset)), cases[i].cause);
        EXPECT_FAILURE(shm_realloc(offset, 1) == SHM_NULL, EINVAL, cases[i].cause);
        EXPECT_FAILURE(shm_usable_size(offset) == 0, EINVAL, cases[i].cause);
        EXPECT_FAILURE(!shm_adopt(offset), EINVAL, cases[i].cause);
    }
    EXPECT_REFUSED(ptr_free(get_shm_user_base()), "outside");
    EXPECT(all_are(SHM_OFFT_TO_ADDR(live), 7, size));
    EXPECT_LIVE_BLOCKS(1);
    shm_free(live);
}

static void null_is_no_error(void) {
    errno = EDOM;
    shm_free(SHM_NULL);
    ptr_free(NULL);
    EXPECT(shm_usable_size(SHM_NULL) == 0 && errno == EDOM && *shm_last_error() == '\0');
}

static void *fail_in_a_thread(void *unused) {
    null_is_no_error();
    EXPECT_FAILURE(shm_malloc(SIZE_MAX) == SHM_NULL, ENOMEM, "too large");
    return unused;
}

int main(void) {
    null_is_no_error();
    before_init();
    files();
    settings();
    EXPECT(shm_init(NULL, "heap"));
    sizes();
    for (size_t size = 16; size <= 128 << 10; size *= 2)
        frees(size);
    EXPECT_FAILURE(!shm_get_stats(NULL, 8), EINVAL, "null");
    EXPECT_FAILURE(!shm_walk(NULL, NULL), EINVAL, "null");
    EXPECT_FAILURE(!shm_remove("heap", false), EBUSY, "in use");

    /* Each thread has its own message, and a new one does not inherit that of a finished one. */
    for (int i = 0; i < 2; i++) {
        pthread_t thread;
        EXPECT(pthread_create(&thread, NULL, fail_in_a_thread, NULL) == 0 && pthread_join(thread, NULL) == 0);
    }
    EXPECT(strstr(shm_last_error(), "in use") != NULL);
    EXPECT_LIVE_BLOCKS(0);
    shm_deinit();
    before_init();
    return 0;
}
