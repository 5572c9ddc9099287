/* Regions that separately started processes share. The arguments are a file and a project. */
#include "cases.h"

enum { SIZE = 2 << 20, TEXT = 1, DONE = -2, USERS = 4, KEYS = 3000 };

static pid_t start(const char *name, char **arguments) {
    pid_t child = fork();
    if (child == 0) {
        alarm(60);
        execl("/proc/self/exe", "shared", name, arguments[0], arguments[1], NULL), _exit(3);
    }
    return child;
}

static Vmalloc_t *open_region(char **arguments) {
    Vmalloc_t *vm = vmmopen(arguments[0], atoi(arguments[1]), SIZE);
    EXPECT(vm);
    return vm;
}

static void user(char **arguments) {
    Vmalloc_t *vm = open_region(arguments);
    for (int key = 100; key < KEYS; key++) EXPECT(vmmvalue(vm, key, (Void_t *)1, VM_MMADD));
    churn_and_fork(vm, 2);
    vmmvalue(vm, TEXT, vmstrdup(vm, "hello"), VM_MMSET);
    EXPECT(vmclose(vm) == 0);
}

static void victim(char **arguments) {
    Vmalloc_t *vm = open_region(arguments);
    for (;;) vmmvalue(vm, DONE, (Void_t *)1, VM_MMADD), churn(vm, getpid(), 100);
}

static void kill_once_it_runs(pid_t child, volatile long *(*progress)(void *), void *context, int round) {
    long before = *progress(context);
    while (*progress(context) == before) usleep(200);
    usleep(round * 37 % 500);
    EXPECT(kill(child, SIGKILL) == 0);
}

static volatile long *value_done(void *vm) {
    static long value;
    return value = (long)vmmvalue(vm, DONE, 0, VM_MMGET), &value;
}

static void mapped(char **arguments) {
    pid_t users[USERS];
    for (int i = 0; i < USERS; i++) users[i] = start("user", arguments);
    for (int i = 0; i < USERS; i++) EXPECT(status_of(users[i]) == 0);
    char moved[4096];
    sprintf(moved, "%s.moved", arguments[0]);
    EXPECT(rename(arguments[0], moved) == 0);
    arguments[0] = moved;

    Vmalloc_t *vm = open_region(arguments), *twin = open_region(arguments);
    vmmcleanup(vm);
    char *text = vmmvalue(twin, TEXT, 0, VM_MMGET);
    EXPECT(vmclose(twin) == 0 && !strcmp(text, "hello") && vmregion(text) == vm && vmaddr(vm, text + 2) == 2);
    for (int key = 100; key < KEYS; key++) EXPECT((long)vmmvalue(vm, key, 0, VM_MMGET) == USERS);
    EXPECT(!vmmvalue(vm, 7, 0, VM_MMGET) && (long)vmmvalue(vm, 7, (Void_t *)-3L, VM_MMADD) == -3);
    EXPECT(stat_of(vm).n_busy == USERS && stat_of(vm).n_seg == 1 && stat_of(vm).extent >= SIZE);
    for (int round = 0; round < 20; round++) {
        pid_t child = start("victim", arguments);
        kill_once_it_runs(child, value_done, vm, round);
        EXPECT(WTERMSIG(status_of(child)) == SIGKILL);
        churn(vm, round, 1000);
    }
    EXPECT(vmdbcheck(vm) == 0 && vmclear(vm) == 0 && stat_of(vm).n_busy == 0);
    EXPECT(vmalloc(vm, SIZE / 2) && (long)vmmvalue(vm, 7, 0, VM_MMGET) == -3 && vmclose(vm) == 0);
    EXPECT(msync((void *)((uintptr_t)text & ~0xffffUL), 1, MS_ASYNC) == -1);
    EXPECT((access(moved, F_OK) == 0) == (atoi(arguments[1]) >= 0));

    /* A plain close leaves the memory in place, and the region can be opened over it. */
    vm = open_region(arguments);
    EXPECT(!vmmvalue(vm, 7, 0, VM_MMGET));
    text = vmstrdup(vm, "stays");
    EXPECT(vmclose(vm) == 0 && !strcmp(text, "stays"));
    vm = open_region(arguments);
    vmmrelease(vm, 1);
    EXPECT(vmfree(vm, text) == 0 && vmclose(vm) == 0);

    FILE *other = fopen(moved, "w");
    EXPECT(fputs("not a region", other) >= 0 && fclose(other) == 0 && !vmmopen(moved, -1, SIZE));
    EXPECT(!vmmopen(NULL, -1, SIZE) && !vmmopen(moved, -1, -1) && !vmmvalue(Vmheap, 1, &vm, VM_MMSET));
}

/* What the fixture of each format holds. */
static void write_fixture(char **arguments) {
    Vmalloc_t *vm = open_region(arguments);
    vmmvalue(vm, TEXT, vmstrdup(vm, "hello"), VM_MMSET);
    vmmvalue(vm, DONE, strcpy(vmalign(vm, 10, 13), "shifted"), VM_MMSET);
    for (long key = 100; key < 400; key++) vmmvalue(vm, key, (Void_t *)-key, VM_MMSET);
    EXPECT(vmclose(vm) == 0);
}

static void read_fixture(char **arguments) {
    Vmalloc_t *vm = open_region(arguments);
    char *text = vmmvalue(vm, TEXT, 0, VM_MMGET), *shifted = vmmvalue(vm, DONE, 0, VM_MMGET);
    EXPECT(!strcmp(text, "hello") && !strcmp(shifted, "shifted") && vmaddr(vm, shifted + 1) == 1);
    for (long key = 100; key < 400; key++) EXPECT((long)vmmvalue(vm, key, 0, VM_MMGET) == -key);
    EXPECT(stat_of(vm).n_busy == 2 && vmfree(vm, text) == 0 && vmfree(vm, shifted) == 0 && !vmdbcheck(vm));
}

static int find_version(Vmalloc_t *vm, Void_t *addr, size_t size, Vmdisc_t *disc, Void_t *found) {
    (void)vm, (void)disc;
    for (uintptr_t *word = addr; size; word++, size -= sizeof *word)
        if (*word == ((uintptr_t)word ^ 0x766d6d5f68696465)) *(uintptr_t **)found = word + 1;
    return 0;
}

static void later_version(char **arguments) {
    Vmalloc_t *vm = open_region(arguments);
    uintptr_t *version = NULL;
    EXPECT(vmwalk(vm, find_version, &version) == 0);
    int was_first = version && (*version)++ == 1;
    int status = status_of(start("refused", arguments));
    vmmcleanup(vm);
    EXPECT(vmclose(vm) == 0 && was_first && status == 0);
}

static void refused(char **arguments) {
    for (int i = 0; i < 2; i++) EXPECT(!vmmopen(arguments[0], atoi(arguments[1]), SIZE) && errno == EINVAL);
}

/* A region of Vmbest, handle included, in a file that the caller's own discipline maps. */
static struct Board {
    long progress;
    Void_t *data;
    char *text;
    char room[];
} *board;

static Void_t *board_memory(Vmalloc_t *vm, Void_t *addr, size_t csz, size_t nsz, Vmdisc_t *disc) {
    (void)vm, (void)disc;
    return nsz > SIZE - sizeof *board || (!csz && board->data) ? NULL : csz ? addr : board->room;
}

static int board_events(Vmalloc_t *vm, int event, Void_t *object, Vmdisc_t *disc) {
    (void)disc;
    if (event == VM_OPEN) return *(Void_t **)object = board->data ? board->data : board, board->data != NULL;
    if (event == VM_ENDOPEN) board->data = vm->data;
    return event == VM_CLOSE;
}

static Vmalloc_t *open_board(char **arguments) {
    static Vmdisc_t disc = {board_memory, board_events, 0, 0};
    int fd = open(arguments[0], O_RDWR | O_CREAT, 0600);
    EXPECT(ftruncate(fd, SIZE) == 0);
    board = mmap(vmmaddress(SIZE), SIZE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED_NOREPLACE, fd, 0);
    EXPECT(board != MAP_FAILED);
    return vmopen(&disc, Vmbest, VM_SHARE);
}

static void board_user(char **arguments) {
    Vmalloc_t *vm = open_board(arguments);
    churn_and_fork(vm, 5);
    EXPECT(!strcmp(board->text, "hello") && vmclose(vm) == 0);
}

static void board_victim(char **arguments) {
    Vmalloc_t *vm = open_board(arguments);
    for (;;) board->progress++, churn(vm, getpid(), 20), vmfree(vm, vmalign(vm, 40, 64));
}

static volatile long *board_progress(void *unused) { return (void)unused, &board->progress; }

static void rebuilt(char **arguments) {
    Vmalloc_t *vm = open_board(arguments);
    board->text = vmstrdup(vm, "hello");
    pid_t first = start("board_user", arguments), second = start("board_user", arguments);
    churn(vm, 1, 50000);
    EXPECT(status_of(first) == 0 && status_of(second) == 0 && stat_of(vm).n_busy == 1);
    int held = 0;
    for (int round = 0; round < 400 && held < 100; round++) {
        pid_t child = start("board_victim", arguments);
        kill_once_it_runs(child, board_progress, NULL, round);
        EXPECT(waitid(P_PID, child, &(siginfo_t){0}, WEXITED | WNOWAIT) == 0);
        held += vmbusy(vm);
        /* Whatever the victim was doing, most of the largest free block can be had without growing. */
        Vmstat_t before = stat_of(vm);
        Void_t *largest = vmalloc(vm, before.m_free / 4 * 3);
        EXPECT(largest && stat_of(vm).extent == before.extent && vmfree(vm, largest) == 0);
        churn(vm, round, 500);
        EXPECT(WTERMSIG(status_of(child)) == SIGKILL && vmdbcheck(vm) == 0);
    }
    EXPECT(held > 0 && vmsize(vm, board->text) == 6 && vmclear(vm) == 0 && vmalloc(vm, SIZE / 2));
}

int main(int argc, char **argv) {
    EXPECT(argc == 4);
    CASE(mapped);
    CASE(user);
    CASE(victim);
    CASE(write_fixture);
    CASE(read_fixture);
    CASE(later_version);
    CASE(refused);
    CASE(rebuilt);
    CASE(board_user);
    CASE(board_victim);
    return 2;
}
