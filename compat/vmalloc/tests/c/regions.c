/* Regions, disciplines and methods, in a program whose malloc is the C library's. */
#include "cases.h"

static char events[64];
static char buffer[10 * 1024];
static int buffer_is_out, verdict_on_close, want_handle_inside;
static Void_t *earlier, *sacrifice;

static Void_t *one_buffer(Vmalloc_t *vm, Void_t *addr, size_t csz, size_t nsz, Vmdisc_t *disc) {
    (void)disc;
    EXPECT(vmalloc(vm, 1) == NULL);
    if (csz == 0) return nsz <= sizeof buffer && !buffer_is_out++ ? buffer : NULL;
    if (nsz == 0) buffer_is_out = 0;
    return nsz <= sizeof buffer ? addr : NULL;
}

static int listen(Vmalloc_t *vm, int event, Void_t *object, Vmdisc_t *disc) {
    (void)disc;
    events[strlen(events)] = "B-OoCcDN"[event + 1];
    if (event == VM_OPEN) *(Void_t **)object = earlier ? earlier : want_handle_inside ? buffer : NULL;
    if (event == VM_NOMEM && sacrifice) return vmfree(vm, sacrifice), sacrifice = NULL, 1;
    return event == VM_OPEN ? earlier != NULL : event == VM_CLOSE ? verdict_on_close : 0;
}

static void disciplines(char **arguments) {
    (void)arguments;
    Vmdisc_t disc = {one_buffer, listen, sizeof buffer, 0}, second = disc;
    for (want_handle_inside = 0; want_handle_inside < 2; want_handle_inside++) {
        memset(events, 0, sizeof events);
        Vmalloc_t *vm = vmopen(&disc, Vmbest, 0);
        EXPECT(vm && vm->disc == &disc && vmdata(vm) == vm->data);
        EXPECT(((char *)vm >= buffer && (char *)vm < buffer + sizeof buffer) == want_handle_inside);
        EXPECT(vmset(vm, 0, 0) == (VM_MTBEST | (want_handle_inside ? VM_MEMORYF : 0)));
        char *text = vmstrdup(vm, "kept");
        sacrifice = vmalloc(vm, 6000);
        EXPECT(sacrifice && vmalloc(vm, 6000) && !sacrifice && !vmalloc(vm, 6000));
        EXPECT(vmfree(vm, text + 1) == -1 && vmsegment(vm, text) == buffer);
        EXPECT(vmdisc(vm, Vmdcheap) == &disc && vmdisc(vm, &second) == &disc && vmdisc(vm, NULL) == &second);
        verdict_on_close = -1;
        EXPECT(vmclose(vm) == -1);
        verdict_on_close = 1, earlier = vm->data;
        EXPECT(vmclose(vm) == 0 && buffer_is_out && !vmopen(&disc, Vmpool, 0));
        Vmalloc_t *again = vmopen(&disc, Vmbest, 0);
        EXPECT(again && (again == vm || !want_handle_inside) && vmregion(text) == again);
        EXPECT(vmsize(again, text) == 5 && !strcmp(text, "kept") && stat_of(again).n_busy == 2);
        verdict_on_close = 0, earlier = NULL;
        EXPECT(vmclose(again) == 0 && !buffer_is_out);
        EXPECT(!strcmp(events, "OoNNBDCCcOOoCc"));
    }
}

/* The free end of a segment counts towards a block for which the segment has to grow. */
static void tight(char **arguments) {
    (void)arguments;
    Vmethod_t *all[] = {Vmbest, Vmlast, Vmpool, Vmdebug, Vmprofile};
    for (size_t i = 0; i < COUNT(all); i++) {
        Vmdisc_t disc = {one_buffer, NULL, 5120, 0};
        Vmalloc_t *vm = vmopen(&disc, all[i], 0);
        char *block = vmalloc(vm, 7000);
        EXPECT(block && memset(block, 1, 7000) && vmdbcheck(vm) == 0 && vmclose(vm) == 0);
    }
}

static int count_segment(Vmalloc_t *vm, Void_t *addr, size_t size, Vmdisc_t *disc, Void_t *total) {
    EXPECT(vmsegment(vm, addr) == addr && disc == vm->disc);
    return *(size_t *)total += size, 0;
}

static int stop_walk(Vmalloc_t *vm, Void_t *addr, size_t size, Vmdisc_t *disc) {
    return vm && addr && size && disc ? -7 : 0;
}

static void methods(char **arguments) {
    (void)arguments;
    EXPECT(Vmregion == Vmheap && vmclose(Vmheap) == -1 && Vmdcsystem->round == 65536);
    EXPECT(!vmopen(NULL, Vmbest, 0) && !vmopen(Vmdcsbrk, NULL, 0) && !vmalloc(NULL, 1));
    Vmdcheap->round = 5000;
    Vmalloc_t *vm = vmopen(Vmdcheap, Vmbest, 0);
    EXPECT(stat_of(vm).extent == 5000 && !vmbusy(vm) && vmstat(vm, NULL) == 0);
    char *a = vmalloc(vm, 64), *b = vmalloc(vm, 64), *c = vmalloc(vm, 64), *d = vmalloc(vm, 0);
    EXPECT(b - a == 80 && c - b == 80 && d && vmsize(vm, d) > 0 && vmaddr(vm, b + 9) == 9);
    EXPECT(vmregion(b) == vm && vmregion(vm) == Vmheap && !vmregion(&vm));
    EXPECT(!vmresize(vm, a, 128, 0) && vmfree(vm, b) == 0 && !vmregion(b) && vmresize(vm, a, 128, 0) == a);
    EXPECT((uintptr_t)vmalign(vm, 10, 13) % (13 * 16) == 0);
    EXPECT(!vmalloc(vm, -1) && !vmalign(vm, 1, -1) && !vmresize(vm, a, -1, VM_RSCOPY));
    EXPECT(!vmnewof(vm, 0, int, SIZE_MAX / 4 + 2, 0) && vmsize(vm, a) == 128);
    int *numbers = vmnewof(vm, 0, int, 3, 0);
    numbers[2] = 5, numbers = vmnewof(vm, numbers, int, 9000, 4);
    EXPECT(numbers[2] == 5 && all_are(numbers + 3, 8998 * 4, 0) && vmoldof(vm, numbers, int, 2, 0));
    size_t own = 0, all = 0;
    EXPECT(vmwalk(vm, count_segment, &own) == 0 && own == stat_of(vm).extent);
    EXPECT(vmwalk(NULL, count_segment, &all) == 0 && all == own + stat_of(Vmheap).extent);
    EXPECT(vmwalk(vm, stop_walk) == -7 && vmclear(Vmheap) == -1);

    /* The tightest of three holes is taken, whichever was freed last. */
    EXPECT(vmclear(vm) == 0 && vmfree(vm, a) == -1);
    char *holes[3];
    for (int i = 0; i < 3; i++) holes[i] = vmalloc(vm, 200 + 100 * i), vmalloc(vm, 1);
    for (int i = 0; i < 3; i++) vmfree(vm, holes[i]);
    EXPECT(vmalloc(vm, 290) == holes[1] && vmclose(vm) == 0);

    vm = vmopen(Vmdcheap, Vmlast, 0);
    a = vmalloc(vm, 16), b = vmalloc(vm, 16);
    EXPECT(b == a + 16 && vmfree(vm, a) == -1 && vmfree(vm, b) == 0 && vmalloc(vm, 1) == b && !vmclose(vm));
    vm = vmopen(Vmdcheap, Vmpool, 0);
    a = vmalloc(vm, 13), b = vmalloc(vm, 13);
    EXPECT(!vmalloc(vm, 14) && !vmfree(vm, a) && vmfree(vm, a) == -1 && vmalloc(vm, 13) == a);
    EXPECT(!vmclear(vm) && vmalloc(vm, 14) && !vmclose(vm) && vmclose(vm) == -1);

    vm = vmgetmem(0, 0, 0);
    a = vmgetmem(vm, vmgetmem(vm, 0, 10), 9000);
    EXPECT(all_are(a, 9000, 0) && !vmgetmem(vm, a, 0) && stat_of(vm).n_busy == 0 && !vmgetmem(vm, 0, 0));
    EXPECT(stat_of(Vmheap).n_busy == 0);
    a = malloc(1);
    EXPECT(!vmregion(a));
    free(a);
}

static int captured;
static char expected[2000];

static int capture(void) { return captured = memfd_create("output", 0); }

static void expect_output(void) {
    char got[sizeof expected] = "";
    EXPECT(pread(captured, got, sizeof got - 1, 0) >= 0);
    if (strcmp(got, expected)) fprintf(stderr, "got:\n%sexpected:\n%s", got, expected), exit(1);
    expected[0] = 0;
}

#define LINE(...) sprintf(expected + strlen(expected), __VA_ARGS__)
#define HEX(pointer) (unsigned long)(pointer)

static void reports(char **arguments) {
    (void)arguments;
    Vmalloc_t *vm = vmopen(Vmdcheap, Vmbest, VM_TRACE);
    EXPECT(vmtrace(capture()) == -1);
    char *a = (vmalign)(vm, 10, 32);
    int line = __LINE__ + 1;
    char *b = vmresize(vm, a, 20, VM_RSCOPY);
    EXPECT(vmtrbusy(vm) == 0 && (vmfree)(vm, b) == 0);
    EXPECT(vmset(vm, VM_TRACE, 0) == (VM_TRACE | VM_MTBEST) && vmalloc(vm, 1));
    LINE("0:%lx:10:32:%lx:b:\n", HEX(a), HEX(vm));
    LINE("%lx:%lx:20:0:%lx:b:file=%s,line=%d:\n", HEX(a), HEX(b), HEX(vm), __FILE__, line);
    LINE("0:%lx:20:0:%lx:u:\n%lx:0:20:0:%lx:b:\n", HEX(b), HEX(vm), HEX(b), HEX(vm));
    expect_output();

    vm = vmopen(Vmdcheap, Vmprofile, 0);
    line = __LINE__, a = vmalloc(vm, 10), b = vmalloc(vm, 30);
    EXPECT(vmfree(vm, a) == 0 && vmprofile(vm, capture()) == 0 && vmprofile(Vmheap, 1) == -1);
    const char *counts = "n_alloc=2:n_free=1:s_alloc=40:s_free=10:";
    LINE("ALLOCATION USAGE SUMMARY:%s\nregion=%lx:%smax_busy=40:extent=4096:\n", counts, HEX(vm), counts);
    LINE("file=%s:%s\n\tline=%d:region=%lx:%s\n", __FILE__, counts, line, HEX(vm), counts);
    expect_output();

    vm = vmopen(Vmdcsystem, Vmdebug, 0);
    EXPECT(vmdebug(capture()) == 2);
    line = __LINE__, a = vmalloc(vm, 10), b = vmalloc(vm, 20);
    a[10] = 0;
    EXPECT(vmdbcheck(vm) == 1);
    LINE("corrupted data:region=%lx:block=%lx:bad byte at=10:allocated at=%s,%d:\n", HEX(vm), HEX(a), __FILE__, line);
    EXPECT(!vmdbwatch(b) && vmfree(vm, b) == 0 && vmfree(vm, b) == -1 && vmfree(vm, a + 16) == -1);
    LINE("alert:region=%lx:block=%lx:size=20:being freed:\n", HEX(vm), HEX(b));
    LINE("free error:region=%lx:block=%lx:already freed:\n", HEX(vm), HEX(b));
    LINE("free error:region=%lx:block=%lx:unallocated block:\n", HEX(vm), HEX(a + 16));
    expect_output();
    for (int i = 1; i < 32; i++) EXPECT(!vmdbwatch(a + i));
    EXPECT(vmdbwatch(a + 32) == b && !vmdbwatch(NULL));

    /* A write after free, and an overrun through the next header, which must not bring it down. */
    b[3] = 0;
    char *c = vmalloc(vm, 8);
    memset(c, 'x', 200);
    EXPECT(vmdbcheck(vm) == 3 && vmalloc(vm, 8) && vmfree(vm, c) == 0 && vmcompact(vm) == 0);
    pid_t child = fork();
    if (child == 0) vmset(vm, VM_DBCHECK | VM_DBABORT, 1), vmalloc(vm, 1), _exit(0);
    EXPECT(WTERMSIG(status_of(child)) == SIGABRT);
}

static void threads(char **arguments) {
    (void)arguments;
    Vmethod_t *all[] = {Vmbest, Vmdebug, Vmprofile};
    for (size_t i = 0; i < COUNT(all); i++) {
        Vmalloc_t *vm = vmopen(Vmdcheap, all[i], VM_SHARE);
        churn_and_fork(vm, 20);
        EXPECT(stat_of(vm).n_busy == 0 && vmdbcheck(vm) == 0 && vmclose(vm) == 0);
    }
}

static Void_t *own_memory(Vmalloc_t *vm, Void_t *addr, size_t csz, size_t nsz, Vmdisc_t *disc) {
    return Vmdcsystem->memoryf(vm, addr, csz, nsz, disc);
}

static void shared_later(char **arguments) {
    (void)arguments;
    Vmdisc_t disc = {own_memory, NULL, 0, 0};
    Vmalloc_t *vm = vmopen(&disc, Vmbest, 0);
    EXPECT(vmset(vm, VM_SHARE, 1) == VM_MTBEST);
    churn_and_fork(vm, 20);
}

/* With no address space left for the library's own lists, calls fail and do not abort. */
static void exhausted(char **arguments) {
    (void)arguments;
    Vmalloc_t *used = vmopen(Vmdcsystem, Vmprofile, 0), *fresh = vmopen(Vmdcsystem, Vmprofile, 0);
    EXPECT(vmalloc(used, 1) && setrlimit(RLIMIT_AS, &(struct rlimit){1, 1}) == 0);
    char *uncounted = vmalloc(fresh, 1);
    EXPECT(uncounted && vmfree(fresh, uncounted) == 0);
    EXPECT(vmprofile(NULL, 1) == -1 && vmwalk(NULL, stop_walk) == -1);
    EXPECT(!vmmopen("/dev/null", -1, 1) && errno == ENOMEM && vmclose(used) == 0);
}

int main(int argc, char **argv) {
    EXPECT(argc > 1);
    CASE(disciplines);
    CASE(methods);
    CASE(reports);
    CASE(threads);
    CASE(tight);
    CASE(shared_later);
    CASE(exhausted);
    return 2;
}
