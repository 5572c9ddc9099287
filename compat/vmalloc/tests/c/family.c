/* The malloc family, in a program that also uses regions. */
#include "cases.h"

/* musl declares neither. */
int malloc_trim(size_t pad);
void *pvalloc(size_t size);

/* Hides a value from the compiler, which knows what these functions are meant to do. */
static size_t opaque(volatile size_t value) { return value; }
#define HIDE(pointer) ((char *)opaque((size_t)(pointer)))

static void contract(char **arguments) {
    (void)arguments;
    size_t huge = opaque(SIZE_MAX - 8);
    void *block = HIDE(malloc(0)), *other = NULL;
    EXPECT(block && !HIDE(realloc(block, 0)) && malloc_usable_size(NULL) == 0);
    EXPECT(!HIDE(malloc(huge)) && errno == ENOMEM && !HIDE(calloc(huge / 2, 4)) && !HIDE(malloc(huge >> 16)));
    EXPECT(!HIDE(memalign(opaque(1UL << 62), 1)) && !HIDE(pvalloc(huge)) && !HIDE(reallocarray(NULL, huge, 2)));
    EXPECT(posix_memalign(&other, 24, 1) == EINVAL && posix_memalign(&other, 64, huge) == ENOMEM && !other);
    EXPECT(!HIDE(aligned_alloc(opaque(24), 48)) && errno == EINVAL);
    for (size_t align = 8; align <= 64 << 20; align *= 4) {
        EXPECT(posix_memalign(&block, align, 100) == 0 && opaque((size_t)block) % align == 0);
        EXPECT(malloc_usable_size(block) >= 100);
        free(memset(block, 1, 100));
    }
    EXPECT(opaque((size_t)valloc(1)) % getpagesize() == 0 && malloc_usable_size(pvalloc(1)) >= 4096);
    size_t had = 0;
    block = NULL;
    for (size_t size = 1; size < 20 << 20; had = size, size = size * 3 + 1) {
        block = HIDE(realloc(block, size));
        EXPECT(block && all_are(block, had, 7) && !HIDE(realloc(HIDE(block), huge)));
        memset(block, 7, size);
        other = HIDE(calloc(size, 1));
        EXPECT(all_are(other, size, 0));
        errno = 1234, free(HIDE(memset(other, 9, size)));
        EXPECT(errno == 1234);
    }
    block = HIDE(realloc(block, 10));
    EXPECT(all_are(block, 10, 7) && cfree(block) == 0 && malloc_trim(0) == 1);
    EXPECT(setregmax(8) == 64 && setregmax(2) == 8);

    volatile char *own = HIDE(malloc(1));
    *own = 1;
    pid_t child = fork();
    if (child == 0) *own = 2, _exit(0);
    EXPECT(status_of(child) == 0 && *own == 1);
    churn_and_fork(NULL, 20);
}

static void one_set_of_regions(char **arguments) {
    (void)arguments;
    int before = stat_of(NULL).n_busy;
    char *block = HIDE(malloc(100));
    EXPECT(vmregion(block) == Vmheap && vmsize(Vmheap, block) == 112 && stat_of(NULL).n_busy == before + 1);
    EXPECT(vmfree(Vmregion, block) == 0 && stat_of(Vmheap).n_busy == before && vmclear(Vmheap) == -1);
    block = HIDE(malloc(1));
    Vmalloc_t *vm = vmopen(Vmdcheap, Vmbest, 0);
    *(Vmalloc_t *volatile *)&Vmregion = vm;
    char *second = HIDE(strdup("in the region"));
    EXPECT(vmregion(second) == vm && stat_of(NULL).n_busy == 1);
    free(HIDE(block));
    *(Vmalloc_t *volatile *)&Vmregion = Vmheap;
    second = HIDE(realloc(second, 5000));
    EXPECT(vmsize(Vmheap, block) == -1 && vmsize(vm, second) == 5000);
    free(HIDE(second + 16)), free(HIDE(&before)), free(HIDE(16));
    EXPECT(!HIDE(realloc(HIDE(&before), 8)) && stat_of(vm).n_busy == 1);
    free(second);
    EXPECT(stat_of(vm).n_busy == 0);
}

static long status_kib(const char *format) {
    FILE *status = fopen("/proc/self/status", "r");
    long kib = 0;
    for (char line[200]; fgets(line, sizeof line, status);) sscanf(line, format, &kib);
    return fclose(status), kib;
}

static void peak(char **arguments) {
    (void)arguments;
    char *block = NULL;
    for (size_t size = 1 << 20; size <= 64 << 20; size += 1 << 20)
        memset((block = HIDE(realloc(block, size))) + size - (1 << 20), 1, 1 << 20);
    free(HIDE(block));
    for (size_t size = 40 << 20; size < 64 << 20; size += 8 << 20) free(HIDE(memset(HIDE(malloc(size)), 1, size)));
    EXPECT(HIDE(calloc(1, 256 << 20)));
    long kib = status_kib("VmHWM: %ld");
    EXPECT(kib > 64 << 10 && kib < 80 << 10);
}

static long page_faults(void) {
    struct rusage usage;
    EXPECT(getrusage(RUSAGE_SELF, &usage) == 0);
    return usage.ru_minflt;
}

/* Replaced buffers reuse pages, are zero all the same, and give the pages back however they go. */
static void buffers(char **arguments) {
    (void)arguments;
    char *slots[16] = {0};
    size_t sizes[16], pages = 0, page = getpagesize();
    long faults = 0;
    for (unsigned step = 0, state = 1; step < 200; step++) {
        if (step == 80) faults = page_faults(), pages = 0;
        state = state * 1664525 + 1013904223;
        unsigned slot = step < 16 ? step : state >> 28;
        free(slots[slot]);
        sizes[slot] = (5 << 20) + (state >> 4) % (20 << 20);
        EXPECT((slots[slot] = HIDE(calloc(1, sizes[slot]))));
        for (size_t at = 0; at < sizes[slot]; at += page, pages++) EXPECT(slots[slot][at]++ == 0);
    }
    EXPECT((size_t)(page_faults() - faults) < pages / 10 && status_kib("VmRSS: %ld") > 150 << 10);
    for (int slot = 0; slot < 16; slot++) {
        size_t size = (size_t[]){100, sizes[slot] + (1 << 20), 1 << 20}[slot % 3];
        EXPECT((slots[slot] = HIDE(realloc(slots[slot], size))) && slots[slot][0] == 1);
        if (slot % 2) free(slots[slot]);
        else EXPECT(vmfree(Vmheap, slots[slot]) == 0);
    }
    EXPECT(status_kib("VmRSS: %ld") < 104 << 10);
}

static void odd_sizes(char **arguments) {
    (void)arguments;
    long before = status_kib("VmRSS: %ld");
    for (int count = 0; count < 8000; count++) memset(HIDE(malloc(4368)), 1, 4368), memset(HIDE(malloc(1032)), 1, 1032);
    EXPECT((status_kib("VmRSS: %ld") - before) * 1024 < 8000 * 5400 * 1.15);
}

/* With SHM_PURGE_DELAY set, in the program and in a child. */
static void purged(char **arguments) {
    (void)arguments;
    static char *blocks[16384];
    pid_t child = fork();
    alarm(60);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = memset(HIDE(malloc(4000)), 1, 4000);
    EXPECT(status_kib("VmRSS: %ld") > 60 << 10);
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    while (status_kib("VmRSS: %ld") > 12 << 10) usleep(10000);
    EXPECT(child == 0 || status_of(child) == 0);
}

/* Under a limit of 256 MiB, small blocks outgrow the core and fill most of it. */
static void limited(char **arguments) {
    (void)arguments;
    size_t total = 0;
    while (HIDE(malloc(60000))) total += 60000;
    EXPECT(errno == ENOMEM && total > 180 << 20 && total < 256 << 20);
}

/* The kernel refuses to invalidate a locked page. */
static int is_locked(const void *address) {
    void *page = (void *)((uintptr_t)address & -(uintptr_t)getpagesize());
    return msync(page, 1, MS_INVALIDATE) == -1 && errno == EBUSY;
}

/* Run under a limit of 1 GiB, which bounds what a failure makes resident. */
static void locked(char **arguments) {
    struct rlimit limit;
    EXPECT(getrlimit(RLIMIT_MEMLOCK, &limit) == 0);
    if (limit.rlim_cur < 8 << 20) return;
    limit.rlim_cur = 8 << 20;
    EXPECT(setrlimit(RLIMIT_MEMLOCK, &limit) == 0);
    char *early = HIDE(malloc(100));
    if (arguments[0] && setuid(65534) == 0) {
        void *excess = mmap(NULL, 16 << 20, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        EXPECT(mlockall(MCL_CURRENT) == -1 && errno == ENOMEM && status_kib("VmLck: %ld") == 0);
        EXPECT(munmap(excess, 16 << 20) == 0);
    }
    EXPECT(mlockall(0) == -1 && errno == EINVAL && !is_locked(early));
    EXPECT(mlockall(MCL_CURRENT | MCL_FUTURE) == 0 && status_kib("VmHWM: %ld") < 32 << 10);
    EXPECT(status_kib("VmLck: %ld") < 6 << 10 || !arguments[0] || getuid() != 65534);
    EXPECT(is_locked(early) && is_locked(&limit) && is_locked("text") && is_locked(HIDE(malloc(200000))));
    free(realloc(early, 5000));
    churn(NULL, 1, 1000);
}

static void forked(char **arguments) {
    (void)arguments;
    pid_t child = fork();
    EXPECT(HIDE(malloc(1)) && (child == 0 || status_of(child) == 0));
}

static void sited(char **arguments) {
    (void)arguments;
    printf("allocated at=%s,%d:\n", __FILE__, __LINE__), HIDE(malloc(5))[5] = 0;
}

int main(int argc, char **argv) {
    EXPECT(argc > 1);
    CASE(contract);
    CASE(one_set_of_regions);
    CASE(peak);
    CASE(buffers);
    CASE(odd_sizes);
    CASE(purged);
    CASE(limited);
    CASE(locked);
    CASE(forked);
    CASE(sited);
    return 2;
}
