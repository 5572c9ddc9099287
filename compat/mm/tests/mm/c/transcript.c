/* usage: transcript FILE SEED
 * Prints what calls return, leaving out all that may differ between the original library and ours. */
#include "../../../../common/tests/check.h"
#include <mm.h>

extern struct {
    int hex;
    const char *spellings[7];
} version __asm__("mm_version");

static char *file;

static void show(const char *call, long value, int failed) {
    int code = errno;
    printf("%s = %ld, errno %d, %s\n", call, value, failed ? code : 0, mm_error() ? mm_error() : "no error");
    mm_lib_error_set(0, NULL);
}

#define SHOW(call) show(#call, (long)(call), 0)
#define SHOW_FAILURE(call) (errno = 0, show(#call, (long)(call), 1))

static void library(void) {
    SHOW(mm_lib_version() + version.hex + MM_LOCK_RW - MM_LOCK_RD);
    for (int i = 0; i < 7; i++) puts(version.spellings[i]);
    for (unsigned type = 0; type < 8; type++) {
        errno = ENOENT;
        if (type != 4) mm_lib_error_set(type, "text");
        SHOW(mm_lib_error_get() == MM_error());
    }
    for (size_t size = 0; size < 10000; size += size / 2 + 1)
        printf("%zu %zu\n", mm_core_align2word(size), mm_core_align2page(size));
}

static void without_a_pool(void) {
    SHOW(MM_malloc(1) || MM_calloc(1, 1) || MM_strdup("") || MM_realloc(NULL, 1) || mm_malloc(NULL, 1));
    SHOW(MM_lock(MM_LOCK_RD) || MM_unlock() || mm_lock(NULL, MM_LOCK_RD) || mm_unlock(NULL));
    SHOW(mm_core_lock(NULL, MM_LOCK_RD) || mm_core_unlock(NULL) || mm_core_size(NULL) || mm_available(NULL));
    SHOW(MM_available());
    SHOW(MM_sizeof(NULL));
    SHOW(MM_permission(0600, -1, -1) + mm_permission(NULL, 0600, -1, -1) + mm_core_permission(NULL, 0600, -1, -1));
    MM_free(NULL), MM_reset(), MM_destroy(), mm_reset(NULL), mm_destroy(NULL), mm_core_delete(NULL);
}

static void creation(void) {
    for (size_t size = 1; size < 60 * MIB; size = size * 9 + 2) {
        MM *pool = mm_create(size, file);
        SHOW(mm_available(pool));
        mm_destroy(pool);
    }
    MM *pool = mm_create(0, file);
    SHOW(mm_available(pool) == mm_maxsize() && mm_maxsize() == MM_maxsize());
    mm_destroy(pool);
    char missing[4096];
    snprintf(missing, sizeof missing, "%s/missing/file", file);
    CHECK_FAILS(!mm_create(1, missing) && strstr(mm_error(), "mm:core: ") == mm_error(), ENOENT);
    CHECK_FAILS(!mm_core_create(0, file), EINVAL);
    CHECK_FAILS(!mm_core_create(mm_core_maxsegsize() + 1, file), EINVAL);
    mm_lib_error_set(0, NULL);

    char *core = mm_core_create(13, file);
    SHOW(mm_core_size(core) + is_filled(core, 0, 13) + mm_core_permission(core, 0600, -1, -1));
    CHECK(status_of(IN_CHILD(strcpy(core, "from a child"); mm_core_delete(core))) == 0);
    puts(core);
    SHOW(mm_core_lock(core, MM_LOCK_RW) + mm_core_unlock(core) + mm_core_unlock(core));
    mm_core_delete(core);
}

static void global_pool(void) {
    SHOW(MM_create(10001, file));
    SHOW(MM_create(10001, file));
    SHOW(MM_malloc(0) || MM_calloc(0, 1) || MM_calloc(1, 0) || MM_strdup(NULL) || MM_realloc(NULL, 0));
    SHOW_FAILURE(MM_malloc(9985));
    char *block = MM_malloc(9984);
    SHOW(MM_available());
    MM_free(block);
    block = MM_strdup("one hundred bytes would be more than this text has");
    SHOW(MM_realloc(block, 0));
    SHOW(MM_realloc(block, 10) == block && MM_sizeof(block) == 10);
    SHOW(MM_available());
    SHOW(MM_realloc(block, 56) == block);
    puts(block = MM_realloc(block, 6000));
    SHOW_FAILURE(MM_realloc(block, 7000));
    SHOW(MM_sizeof(block) + MM_available());
    SHOW(MM_unlock() + MM_lock(MM_LOCK_RD) + MM_lock(MM_LOCK_RW) + MM_lock(MM_LOCK_RD) + MM_unlock());
    MM_reset();
    SHOW(MM_available());
    MM_destroy();
    SHOW(MM_create(1, file));
    MM_destroy();
}

/* Until it reuses a hole, the original's figures are exact, so they are compared up to exhaustion. */
static void random_filling(uint64_t *random) {
    MM *pool = mm_create(8192 + random_below(random, 300000), file);
    for (int round = 0; round < 3; round++, mm_reset(pool))
        for (int call = 0; call < 400; call++) {
            size_t size = random_below(random, (size_t)2 << random_below(random, 15));
            int fits = mm_malloc(pool, size) != NULL;
            printf("%zu: %d, %zu left\n", size, fits, mm_available(pool));
        }
    mm_destroy(pool);
}

static void random_calls(uint64_t *random) {
    MM *pool = mm_create(32 * MIB, file);
    unsigned char *slots[200] = {0};
    for (int call = 0; call < 5000; call++) {
        unsigned char **slot = &slots[random_below(random, 200)], *moved;
        size_t size = random_below(random, (size_t)2 << random_below(random, 17));
        size_t known = 0, kind = random_below(random, 5), sum = 0;
        if (kind != 0) mm_free(pool, *slot), *slot = NULL;
        if (kind == 0) {
            known = *slot ? mm_sizeof(pool, *slot) : 0;
            if ((moved = mm_realloc(pool, *slot, size))) *slot = moved;
        }
        if (kind == 1) *slot = mm_malloc(pool, size);
        if (kind == 2) *slot = mm_calloc(pool, size / 3, 3), known = size;
        if (kind == 3) *slot = (unsigned char *)mm_strdup(pool, "a text to copy" + size % 15), known = 15;
        for (size_t at = 0, end = *slot ? mm_sizeof(pool, *slot) : 0; at < end; at++)
            at < known ? (sum = sum * 31 + (*slot)[at]) : ((*slot)[at] = at + call);
        printf("%zu %zu: %zd %zx\n", kind, size, mm_sizeof(pool, *slot), sum);
    }
    for (int i = 0; i < 200; i++) mm_free(pool, slots[i]);
    printf("%zu\n", mm_available(pool));
    mm_destroy(pool);
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    file = argv[1];
    uint64_t random = atoi(argv[2]);
    fprintf(stdout, "%s\n", mm_maxsize() > GIB ? "ours" : "original");
    library(), without_a_pool(), creation(), global_pool();
    random_filling(&random), random_calls(&random);
}
