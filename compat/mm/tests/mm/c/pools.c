/* usage: pools SCENE. What our library promises beyond the original. */
#include "../../../../common/tests/check.h"
#include <dirent.h>
#include <mm.h>
#include <sys/resource.h>
#include <sys/time.h>

static size_t cost(size_t size) { return (size + 16 + 7) / 8 * 8; }

static void bad_input(void) {
    MM *pool = mm_create(MIB, NULL), *other = mm_create(MIB, NULL);
    char *block = mm_malloc(pool, 1000), *freed = mm_malloc(pool, 1000), local;
    /* Bytes that pass for a header. */
    memcpy(block + 16, block - 16, 16);
    mm_free(pool, freed);
    char *bad[] = {freed, block + 1, block + 32, block - 16, block + 20 * MIB, &local, (char *)8, mm_malloc(other, 1)};
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        CHECK_FAILS((mm_free(pool, bad[i]), strstr(mm_error(), "mm:alloc: not a live block")), EINVAL);
        CHECK_FAILS(!mm_realloc(pool, bad[i], 10), EINVAL);
        CHECK_FAILS(mm_sizeof(pool, bad[i]) == (size_t)-1, EINVAL);
    }
    for (size_t size = SIZE_MAX; size > SIZE_MAX - 40; size--) {
        CHECK_FAILS(!mm_malloc(pool, size) && !mm_realloc(pool, block, size), ENOMEM);
        CHECK_FAILS(!mm_calloc(pool, size / 2 + 22, 2), ENOMEM);
        CHECK_FAILS(!mm_core_create(size, NULL), EINVAL);
    }
    CHECK(!strcmp((mm_malloc(pool, MIB), mm_error()), "mm:alloc: out of memory"));
    CHECK(mm_available(pool) == MIB - cost(1000) && mm_sizeof(pool, block) == 1000);
    CHECK(mm_core_align2click(9) == 16 && mm_core_align2page(SIZE_MAX) == 0 && mm_version.v_hex == 0x104202);
    static char text[3000];
    mm_lib_error_set(1, memset(text, 'a', sizeof text - 1));
    mm_lib_error_set(2, mm_error());
    CHECK(strlen(mm_error()) == 1024 && !strncmp(mm_error(), "mm:core: mm:alloc: a", 20));
}

/* Each size fills the pool and leaves a block in every 64 KiB, or every other one. */
static void fragmentation(void) {
    enum { SIZE = 8 << 20 };
    static char *blocks[SIZE / 24];
    MM *pool = mm_create(SIZE, NULL);
    size_t left = SIZE;
    for (size_t block = 32; block <= SIZE; block *= 2) {
        size_t size = block / 2 - 15, count = left / cost(size), keep = block < 16384 ? 65536 / block : 8;
        for (size_t i = 0; i < count; i++) CHECK((blocks[i] = mm_malloc(pool, size)));
        CHECK_FAILS(!mm_malloc(pool, size), ENOMEM);
        for (size_t i = 0; i < count; i++) i % keep == 1 ? (void)(left -= cost(size)) : mm_free(pool, blocks[i]);
        CHECK(mm_available(pool) == left);
    }
    CHECK(mm_malloc(pool, left - 16) && mm_available(pool) == 0);
    mm_reset(pool);
    char *all = mm_calloc(pool, SIZE - 16, 1);
    CHECK(all && is_filled(all, 0, SIZE - 16));
}

static void large(void) {
    MM *pool = mm_create(5 * GIB, NULL);
    char *block = mm_malloc(pool, 100 * MIB);
    CHECK(block && mm_available(pool) == 5 * GIB - cost(100 * MIB));
    CHECK(status_of(IN_CHILD(block[100 * MIB - 1] = 7)) == 0 && block[100 * MIB - 1] == 7);
    mm_destroy(pool);
    CHECK(mm_available(mm_create(SIZE_MAX, NULL)) == mm_maxsize());
    CHECK(status_of(IN_CHILD(mm_display_info(mm_create(12345, NULL)))) == 0);
}

static void little_address_space(void) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){GIB, GIB}) == 0);
    CHECK(mm_malloc(mm_create(32 * MIB, NULL), 32 * MIB - 16));
    CHECK_FAILS(!mm_create(GIB, NULL) && strstr(mm_error(), "cannot create the pool"), ENOMEM);
}

static void largest(void) {
    MM *pool = mm_create(0, NULL);
    CHECK(pool && mm_available(pool) >= 64 * MIB && mm_malloc(pool, 63 * MIB));
}

/* Pools leave addresses for each other and for the program. */
static void shared_address_space(void) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){2 * GIB, 2 * GIB}) == 0);
    largest();
    for (int i = 0; i < 4; i++) CHECK(mm_malloc(mm_create(8 * MIB, NULL), 7 * MIB));
    void *volatile own = malloc(500 * MIB);
    CHECK(own);
}

static void ignore(int signal) { (void)signal; }

/* The pool is exactly the sum of what the processes hold at most, and signals interrupt them. */
static void exact_fit(void) {
    enum { PROCESSES = 4, BLOCKS = 3, SIZE = 1000 };
    size_t size = PROCESSES * BLOCKS * cost(SIZE);
    CHECK(MM_create(size, NULL));
    for (int mark = 0; mark < PROCESSES; mark++)
        IN_CHILD(signal(SIGALRM, ignore); ualarm(100, 100); for (int round = 0; round < 1000000; round++) {
            int *blocks[BLOCKS];
            for (int i = 0; i < BLOCKS; i++) CHECK((blocks[i] = MM_malloc(SIZE))), *blocks[i] = mark;
            CHECK(round % 16 || !MM_malloc(size - 16));
            for (int i = 0; i < BLOCKS; i++) CHECK(*blocks[i] == mark), MM_free(blocks[i]);
        });
    join_all();
    CHECK(MM_available() == size);
}

/* No two processes ever hold a block of more than half the pool. */
static void never_overdrawn(void) {
    MM *pool = mm_create(8192, NULL);
    int *holders = mm_core_create(sizeof *holders, NULL);
    for (int i = 0; i < 3; i++)
        IN_CHILD(for (int round = 0; round < 1000000; round++) {
            void *block = mm_malloc(pool, 5000);
            if (!block) continue;
            CHECK(__atomic_add_fetch(holders, 1, __ATOMIC_SEQ_CST) == 1);
            __atomic_sub_fetch(holders, 1, __ATOMIC_SEQ_CST);
            mm_free(pool, block);
        });
    join_all();
    CHECK(mm_available(pool) == 8192);
}

static void kills(void) {
    MM *pool = mm_create(MIB, NULL);
    volatile int *started = mm_core_create(sizeof *started, NULL);
    for (int round = 1; round <= 60; round++) {
        size_t before = mm_available(pool);
        pid_t victim = IN_CHILD(for (;; *started = round) mm_free(pool, mm_malloc(pool, 1000)));
        while (*started != round) usleep(100);
        CHECK(kill(victim, SIGSTOP) == 0 && waitpid(victim, NULL, WUNTRACED) == victim);
        void *rest = mm_malloc(pool, before - cost(1000) - 16);
        CHECK(rest);
        mm_free(pool, rest);
        kill_child(victim);
        CHECK(before - mm_available(pool) <= cost(1000));
    }
    mm_reset(pool);
    CHECK(mm_malloc(pool, MIB - 16));
}

static void dropped_privileges(void) {
    CHECK(MM_create(4 * MIB, NULL) && MM_permission(0600, -1, -1) == 0);
    char **text = MM_calloc(1, sizeof *text);
    IN_CHILD(CHECK(setgid(65534) == 0 && setuid(65534) == 0 && MM_lock(MM_LOCK_RW) && MM_calloc(2, MIB));
             *text = MM_strdup("nobody"); CHECK_FAILS(MM_permission(0666, -1, -1) == -1, EPERM));
    join_all();
    CHECK(!strcmp(*text, "nobody"));
}

static int entries(const char *path) {
    int count = 0;
    DIR *folder = opendir(path);
    while (readdir(folder)) count++;
    closedir(folder);
    return count;
}

static void nothing_left(void) {
    int descriptors = entries("/proc/self/fd");
    for (int i = 0; i < 20; i++) mm_destroy(mm_create(0, "pool")), mm_core_delete(mm_core_create(1, "core"));
    CHECK(entries("/proc/self/fd") == descriptors);
    CHECK(status_of(IN_CHILD(mm_malloc(mm_create(MIB, "./pool"), 1); raise(SIGKILL))) == SIGKILL);
    CHECK(entries(".") == 2);
}

static void small_file_limit(void) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){100000, 100000}) == 0);
    for (size_t size = 16 << 10; size <= 64 * MIB; size *= 4) {
        MM *pool = mm_create(size, NULL);
        char *block = mm_malloc(pool, size / 2);
        CHECK(block && status_of(IN_CHILD(memset(block, 7, size / 2))) == 0 && is_filled(block, 7, size / 2));
        mm_destroy(pool);
    }
}

/* The length of the mappings that lack the flag "do not dump". */
static size_t dumped(void) {
    FILE *maps = fopen("/proc/self/smaps", "r");
    size_t total = 0, kib = 0;
    for (char line[512]; fgets(line, sizeof line, maps);)
        if (sscanf(line, "Size: %zu", &kib) != 1 && !strncmp(line, "VmFlags:", 8) && !strstr(line, " dd")) total += kib;
    fclose(maps);
    return total << 10;
}

static void core_dump(void) {
    size_t before = dumped();
    CHECK(mm_malloc(mm_create(0, NULL), MIB) && dumped() - before >= MIB && dumped() - before <= 32 * MIB);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    SCENE(bad_input), SCENE(fragmentation), SCENE(large), SCENE(little_address_space), SCENE(exact_fit);
    SCENE(never_overdrawn), SCENE(kills), SCENE(dropped_privileges), SCENE(nothing_left);
    SCENE(largest), SCENE(shared_address_space), SCENE(small_file_limit), SCENE(core_dump);
    return 2;
}
