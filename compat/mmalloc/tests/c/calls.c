/* usage: calls SCENE, in an empty directory. */
#include "../../../common/tests/check.h"
#include <fcntl.h>
#include <mmalloc.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

static int file(const char *name) { return open(name, O_RDWR | O_CREAT, 0600); }

static struct stat about(int fd) {
    struct stat about;
    CHECK(fstat(fd, &about) == 0);
    return about;
}

static void use(void *md) {
    CHECK(!mmalloc(md, 0) && !mcalloc(md, 0, 1) && !mvalloc(md, 0) && !mrealloc(md, NULL, 0) && !mmalloc_errno(md));
    char *block = mrealloc(md, NULL, 100);
    memset(block, 7, 100);
    CHECK((block = mrealloc(md, block, 300000)) && is_filled(block, 7, 100));
    CHECK((block = mrealloc(md, block, 90)) && is_filled(block, 7, 90) && !mrealloc(md, block, 0));
    CHECK((block = mcalloc(md, 9, 10)) && is_filled(block, 0, 90));
    mfree(md, block), mfree(md, NULL);
    CHECK((block = mvalloc(md, 1)) && (uintptr_t)block % getpagesize() == 0);
    mfree(md, block);
    size_t alignments[] = {1, 13, 16, 64, 1000, 65536, 8 * MIB};
    for (size_t i = 0; i < sizeof alignments / sizeof *alignments; i++) {
        CHECK((block = mmemalign(md, alignments[i], 50)) && (uintptr_t)block % alignments[i] == 0);
        CHECK((block = mrealloc(md, memset(block, 9, 50), 5000)) && is_filled(block, 9, 50));
        mfree(md, block);
    }
    struct mstats before = mmstats(md);
    block = mmalloc(md, 900);
    struct mstats after = mmstats(md);
    CHECK(before.chunks_used == 0 && before.bytes_used == 0 && after.chunks_used == 1 && after.bytes_used - 900 <= 124);
    CHECK(after.chunks_free > 0 && after.bytes_total == after.bytes_used + after.bytes_free && after.bytes_total < GIB);
    mfree(md, block);
    for (int key = 0; key < MMALLOC_KEYS; key++) CHECK(!mmalloc_getkey(md, key) && mmalloc_setkey(md, key, &block + key));
    for (int key = 0; key < MMALLOC_KEYS; key++) CHECK(mmalloc_getkey(md, key) == &block + key);
    CHECK(!mmalloc_setkey(md, 16, block) && !mmalloc_setkey(md, -1, block) && !mmalloc_getkey(md, 16));
}

static void every_kind(void) {
    void *guarded = mmalloc_attach(file("guarded"), NULL), *base = (char *)mmalloc_findbase(1) + getpagesize();
    CHECK(mmcheck(guarded, NULL) && mmalloc_attach(file("placed"), base) == base);
    void *plain = mmalloc_attach(file("plain"), NULL), *private = mmalloc_attach(-1, NULL);
    CHECK(plain && private);
    void *regions[] = {guarded, base, plain, private, NULL};
    for (int i = 0; i < 5; i++) {
        use(regions[i]);
        int *word = mcalloc(regions[i], 1, sizeof *word);
        CHECK(status_of(IN_CHILD(*word = 1; CHECK(mmalloc(regions[i], 1)))) == 0 && *word == (i < 3));
        CHECK(!mmalloc_detach(regions[i]));
    }
}

static void addresses(void) {
    int fd = file("region"), second = file("second");
    char *base = mmalloc_findbase(MIB), *md = mmalloc_attach(fd, base), *text = strcpy(mmalloc(md, 5), "kept");
    CHECK(md == base && text > base);
    CHECK_FAILS(!mmalloc_attach(fd, NULL), EEXIST);
    CHECK(!mmalloc_detach(md) && fcntl(fd, F_GETFD) == 0);
    CHECK_FAILS(mmalloc_detach(md) == md && !mmalloc(md, 1), EINVAL);

    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    char *obstacle = strcpy(mmap(base + 100 * MIB, 1, PROT_READ | PROT_WRITE, flags, -1, 0), "mine");
    CHECK_FAILS(!mmalloc_attach(fd, NULL) && !mmalloc_attach(second, obstacle) && !mmalloc_attach(-1, obstacle), EEXIST);
    CHECK_FAILS(!mmalloc_attach(second, base + 1) && mmalloc_errno(NULL) == EINVAL && !about(second).st_size, EINVAL);
    /* A new region makes do with the room before the obstacle. */
    CHECK(mmalloc_attach(second, base) == base && mmalloc(base, 30 * MIB));
    CHECK_FAILS(!mmalloc(base, 100 * MIB) && !strcmp(obstacle, "mine"), ENOMEM);
    CHECK(!mmalloc_detach(base) && munmap(obstacle, 1) == 0);

    CHECK(mmalloc_attach(fd, base + GIB) == base && close(fd) == 0 && !strcmp(text, "kept") && mmalloc(base, MIB));
    CHECK(mmalloc_findbase(1) != mmalloc_findbase(1) && !mmalloc_findbase(SIZE_MAX));
}

static void bad_input(void) {
    char *md = mmalloc_attach(file("region"), NULL), *block = mcalloc(md, 1, 100), *freed = mmalloc(md, 100), local;
    mfree(md, freed);
    /* Blocks with frames take another path, so the second round has one. */
    for (size_t round = 0; round < 2; round++) {
        char *framed = round ? mmemalign(md, 7, 1000) : md;
        char *bad[] = {freed, block + 16, md, md + 100 * GIB, &local, mmalloc(NULL, 1), framed - (uintptr_t)framed % 2048};
        for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
            CHECK_FAILS((mfree(md, bad[i]), mmalloc_errno(md) == EINVAL), EINVAL);
            CHECK_FAILS(!mrealloc(md, bad[i], 10), EINVAL);
        }
        for (size_t size = SIZE_MAX; size > SIZE_MAX - 80; size--) {
            CHECK_FAILS(!mmalloc(md, size) && !mrealloc(md, block, size) && !mvalloc(md, size), ENOMEM);
            CHECK_FAILS(!mcalloc(md, size / 2 + 42, 2) && !mmemalign(md, size, 1) && !mmemalign(md, 3, size), ENOMEM);
        }
        CHECK(mmalloc_errno(md) == ENOMEM && mmstats(md).chunks_used == 1 + round && mmalloc_errno(md) == 0);
    }
    CHECK_FAILS(!mmemalign(md, 0, 1), EINVAL);

    static char contents[3][8192] = {"mmalloc", "x", ""}, after[8192];
    for (int i = 0; i < 3; i++) {
        int fd = file((char[]){'a' + i, 0});
        ssize_t size = i == 1 ? 1 : 8192;
        CHECK(write(fd, contents[i], size) == size);
        CHECK_FAILS(!mmalloc_attach(fd, NULL), EINVAL);
        CHECK(about(fd).st_size == size && pread(fd, after, size, 0) == size && !memcmp(after, contents[i], size));
    }
    CHECK_FAILS(!mmalloc_attach(999, NULL), EBADF);
    CHECK_FAILS(!mmalloc_attach(open("empty", O_RDONLY | O_CREAT, 0600), NULL), EACCES);
    CHECK(!mmalloc_attach(open(".", O_RDONLY), NULL));
}

static int alarms;
static void count_alarm(void) { alarms++; }

static void guards(void) {
    int fd = file("region");
    char *md = mmalloc_attach(fd, NULL), *early = mmalloc(md, 10);
    CHECK(!mmcheck(md, count_alarm) && !mmcheckf(md, count_alarm, 0) && mmcheckf(md, count_alarm, 1));
    mfree(md, mrealloc(md, early, 20));
    char *over = mmalloc(md, 10), *under = mmalloc(md, 10), *sound = memset(mmalloc(md, 10), 0, 10);
    over[10] = 0, under[-1] = 0;
    CHECK((mfree(md, sound), alarms == 0));
    CHECK((mfree(md, sound), alarms == 1));
    CHECK((mfree(md, over), alarms == 2));
    CHECK(!mrealloc(md, under, 20) && alarms == 3 && mmstats(md).chunks_used == 2);
    /* The guards stay with the file, and the handler does not. */
    CHECK(!mmalloc_detach(md) && mmalloc_attach(fd, NULL) == md);
    CHECK(status_of(IN_CHILD(prctl(PR_SET_DUMPABLE, 0); mfree(md, over))) == SIGABRT);
}

/* Aligned blocks cover the distance while each takes one page of the disk. */
static void growth(void) {
    int fd = file("region");
    char *md = mmalloc_attach(fd, NULL), **last = NULL;
    CHECK(about(fd).st_blocks < 8192 && (size_t)about(fd).st_size <= 8 * MIB);
    for (size_t size = 0; size < 65 * GIB; size += 2 * MIB) {
        CHECK((size_t)about(fd).st_size <= 4 * size + 48 * MIB);
        char **block = mmemalign(md, 2 * MIB, sizeof *block);
        CHECK(block);
        if (size % GIB == 0) *block = (char *)last, last = block;
    }
    CHECK(mmstats(md).bytes_used == 65 * GIB && !mmalloc_detach(md) && mmalloc_attach(fd, NULL) == md);
    int count = 0;
    for (; last; last = (char **)*last) count++;
    CHECK(count == 65);
}

/* A pointer into what another process has added is good at once. */
static void growth_by_another(void) {
    char *md = mmalloc_attach(file("region"), NULL), **slot = mcalloc(md, 1, sizeof *slot);
    CHECK(status_of(IN_CHILD(*slot = memset(mmalloc(md, 40 * MIB), 5, 40 * MIB))) == 0);
    CHECK(is_filled(*slot, 5, 40 * MIB) && mmstats(md).chunks_used == 2);
    mfree(md, *slot);
    CHECK(!mmalloc_errno(md) && mmstats(md).chunks_used == 1);
}

static void shrinking(void) {
    void *regions[] = {NULL, mmalloc_attach(file("region"), NULL)};
    for (int i = 0; i < 2; i++) {
        char *kept = memset(mmalloc(regions[i], MIB), 1, MIB), *block = memset(mvalloc(regions[i], 17 * MIB), 1, 17 * MIB);
        unsigned char resident;
        mfree(regions[i], block);
        CHECK(mincore(block + MIB, 1, &resident) == 0 && !(resident & 1) && is_filled(kept, 1, MIB));
    }
}

static void limits(void) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){64 * MIB, 64 * MIB}) == 0);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){4 * GIB, 4 * GIB}) == 0);
    void *md = mmalloc_attach(file("region"), NULL);
    CHECK(md && mmalloc(md, 8 * MIB) && !mmalloc(md, 64 * MIB) && mmalloc(NULL, 64 * MIB));
    CHECK(!mmalloc_detach(md) && mmalloc_attach(file("region"), NULL) == md && mmalloc(md, MIB));
}

static void a_huge_free_trims_every_heap(void) {
    int fd = file("region");
    void *md = mmalloc_attach(fd, NULL), *small[40];
    for (int i = 0; i < 40; i++) CHECK((small[i] = mmalloc(md, MIB)));
    void *huge = mmalloc(md, 40 * MIB);
    for (int i = 0; i < 40; i++) mfree(md, small[i]);
    mfree(md, huge);
    CHECK(huge && (size_t)about(fd).st_blocks * 512 < 8 * MIB);
}

static void a_tight_file_limit(void) {
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4700 << 10, 4700 << 10}) == 0);
    void *md = mmalloc_attach(file("region"), NULL);
    CHECK(md && mmalloc(md, MIB));
}

static void closed_descriptors(void) {
    void *md = mmalloc_attach(file("region"), NULL), **slot = mcalloc(md, 1, sizeof *slot);
    CHECK(status_of(IN_CHILD(CHECK((*slot = mmalloc(md, 8 * MIB))))) == 0);
    for (int fd = 3; fd < 64; fd++) close(fd);
    mfree(md, *slot);
    CHECK(!mmalloc_errno(md));
    for (int i = 0; i < 60; i++) CHECK(mmalloc(md, MIB));
}

static void *print_forever(void *unused) {
    while (write(1, "log line\n", 9) < 0) {}
    _exit(3);
    return unused;
}

static void printing_to_closed_streams(void) {
    pthread_t thread;
    void *md = mmalloc_attach(file("region"), NULL);
    CHECK(close(1) == 0 && pthread_create(&thread, NULL, print_forever, NULL) == 0);
    for (size_t size = MIB; size <= 64 * MIB; size *= 2) {
        CHECK(mmalloc(md, size));
        for (int fd = 3; fd < 64 && size == 8 * MIB; fd++) close(fd);
    }
}

static void *handled;

static void allocate_in_handler(int signal) { CHECK(signal == SIGALRM && mmalloc(handled, MIB)); }

static void growth_in_a_handler(void) {
    pid_t child = IN_CHILD(signal(SIGALRM, allocate_in_handler); for (int round = 1; round <= 10; round++) {
        CHECK((handled = mmalloc_attach(file("region"), NULL)));
        for (int i = 0; i < 30; i++) ualarm(20 * round, 0), CHECK(mmalloc(handled, MIB));
        ualarm(0, 0), mmalloc_detach(handled), unlink("region");
    });
    CHECK(status_of(child) == 0);
}

static void locks_on_other_files(void) {
    int other = file("data");
    CHECK(ftruncate(other, 8 * MIB) == 0 && lockf(other, F_LOCK, 0) == 0 && mmalloc_attach(file("region"), NULL));
    CHECK(status_of(IN_CHILD(CHECK(lockf(other, F_TLOCK, 0) != 0))) == 0);
}

/* The test kills this at each system call. Something lies in the way of the region's full size. */
static void below_a_mapping(void) {
    char *base = (char *)0x120000000000;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    CHECK(mmap(base + GIB, 1, PROT_NONE, flags, -1, 0) == base + GIB);
    CHECK(mmalloc_attach(file("region"), base) == base && mmalloc(base, 8 * MIB));
}

static void *churn(void *md) {
    uint64_t random = (uintptr_t)&md + getpid();
    struct { char *bytes; size_t size; int byte; } slots[64] = {0};
    for (int call = 0; call < 30000; call++) {
        __auto_type slot = &slots[random_below(&random, 64)];
        CHECK(is_filled(slot->bytes, slot->byte, slot->size));
        if (call % 2) mfree(md, slot->bytes), slot->bytes = NULL;
        slot->size = 1 + random_below(&random, 500), slot->byte = random_below(&random, 256);
        CHECK((slot->bytes = mrealloc(md, slot->bytes, slot->size)));
        memset(slot->bytes, slot->byte, slot->size);
    }
    for (int i = 0; i < 64; i++) mfree(md, slots[i].bytes);
    return NULL;
}

static void churn_in_threads(void *md) {
    pthread_t threads[3];
    for (int i = 0; i < 3; i++) CHECK(pthread_create(&threads[i], NULL, churn, md) == 0);
    for (int i = 0; i < 3; i++) CHECK(pthread_join(threads[i], NULL) == 0);
}

/* The processes race to create the region, and the threads to create the null descriptor's. */
static void crowd(void) {
    for (int i = 0; i < 4; i++)
        IN_CHILD(void *md = mmalloc_attach(file("region"), i % 2 ? mmalloc_findbase(1) : NULL);
                 CHECK(md && mmalloc_setkey(md, i, md)); churn_in_threads(md));
    churn_in_threads(NULL);
    join_all();
    void *md = mmalloc_attach(file("region"), NULL);
    for (int i = 0; i < 4; i++) CHECK(md && mmalloc_getkey(md, i) == md);
    CHECK(mmstats(md).chunks_used == 0 && mmstats(NULL).chunks_used == 0);
}

static void *attach_forever(void *unused) {
    for (;;) mmalloc_detach(mmalloc_attach(-1, NULL));
    return unused;
}

static void fork_while_attaching(void) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, attach_forever, NULL) == 0);
    for (int i = 0; i < 30; i++) CHECK(status_of(IN_CHILD(alarm(20); CHECK(mmalloc_attach(-1, NULL)))) == 0);
}

static void trace(void) {
    CHECK(mmtrace() == 1 && setenv("MALLOC_TRACE", "log", 1) == 0 && mmtrace() == 1);
    void *old = mmalloc(NULL, 16), *new = mrealloc(NULL, old, 256);
    mfree(NULL, new);
    char expected[256], log[256] = "";
    sprintf(expected, "= Start\n+ %p 0x10\n< %p\n> %p 0x100\n- %p\n", old, old, new, new);
    CHECK(read(file("log"), log, sizeof log - 1) > 0 && !strcmp(log, expected));
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    SCENE(every_kind), SCENE(addresses), SCENE(bad_input), SCENE(guards), SCENE(growth), SCENE(limits);
    SCENE(growth_by_another), SCENE(shrinking), SCENE(crowd), SCENE(fork_while_attaching), SCENE(trace);
    SCENE(a_huge_free_trims_every_heap), SCENE(a_tight_file_limit), SCENE(closed_descriptors);
    SCENE(growth_in_a_handler), SCENE(locks_on_other_files), SCENE(below_a_mapping);
    SCENE(printing_to_closed_streams);
    return 2;
}
