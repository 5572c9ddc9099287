/* Writes and verifies the regions in ../fixtures: `fixture write|verify plain|guarded FILE`.
 *
 * The plain one has the full size and a default address, and its writer detached. The guarded one
 * is small, has a chosen address and guards around its later blocks, and its writer was killed. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <mmalloc.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/resource.h>

#define MUST(condition) ((condition) ? (void)0 : err(1, "line %d: %s", __LINE__, #condition))
#define CHOSEN_ADDRESS ((void *)0x200000000000)

/* Each size comes twice: the second time after guards were turned on, if they are. */
static const struct {
    size_t size, alignment;
} BLOCKS[] = {{1, 1}, {24, 1}, {100, 64}, {100, 48}, {5000, 4096}, {70000, 1}, {300000, 1}};
enum { KINDS = sizeof BLOCKS / sizeof *BLOCKS, LIST_KEY = 0, SELF_KEY = MMALLOC_KEYS - 1 };

struct node {
    struct node *next;
    unsigned char *bytes;
    size_t number;
};

static unsigned char byte_at(size_t number, size_t index) {
    return (unsigned char)(index % 251 + number);
}

static void write_region(int fd, bool guarded) {
    if (guarded)
        MUST(setrlimit(RLIMIT_FSIZE, &(struct rlimit){16 << 20, 16 << 20}) == 0);
    void *md = mmalloc_attach(fd, guarded ? CHOSEN_ADDRESS : NULL);
    MUST(md && mmalloc_setkey(md, SELF_KEY, md));
    for (size_t number = 0; number < 2 * KINDS; number++) {
        size_t size = BLOCKS[number % KINDS].size, alignment = BLOCKS[number % KINDS].alignment;
        if (guarded && number == KINDS)
            MUST(mmcheckf(md, NULL, 1));
        void *spare = mmalloc(md, size);
        struct node *node = mmalloc(md, sizeof *node);
        unsigned char *bytes = alignment > 1 ? mmemalign(md, alignment, size) : mmalloc(md, size);
        MUST(spare && node && bytes);
        for (size_t index = 0; index < size; index++)
            bytes[index] = byte_at(number, index);
        *node = (struct node){mmalloc_getkey(md, LIST_KEY), bytes, number};
        MUST(mmalloc_setkey(md, LIST_KEY, node));
        mfree(md, spare);
    }
    if (guarded)
        raise(SIGKILL);
    MUST(!mmalloc_detach(md));
}

static int alarms;

static void count_alarm(void) {
    alarms++;
}

static void expect_alarm_for_overrun(void *md, unsigned char *bytes, size_t size) {
    int before = alarms;
    bytes[size] ^= 1;
    mfree(md, bytes);
    MUST(alarms == before + 1 && mmalloc_errno(md) == EINVAL);
    bytes[size] ^= 1;
}

static void verify_contents(const unsigned char *bytes, size_t number) {
    for (size_t index = 0; index < BLOCKS[number % KINDS].size; index++)
        MUST(bytes[index] == byte_at(number, index));
}

static void verify_region(int fd, bool guarded) {
    void *md = mmalloc_attach(fd, NULL);
    MUST(md && mmalloc_getkey(md, SELF_KEY) == md && (!guarded || md == CHOSEN_ADDRESS));
    for (int key = LIST_KEY + 1; key < SELF_KEY; key++)
        MUST(!mmalloc_getkey(md, key));
    MUST(mmstats(md).chunks_used == 4 * KINDS);
    if (guarded)
        MUST(mmcheckf(md, count_alarm, 1));
    else
        MUST(!mmcheck(md, count_alarm)); /* the region remembers that it was allocated from */

    struct node *node = mmalloc_getkey(md, LIST_KEY);
    for (size_t number = 2 * KINDS; number-- > 0;) {
        size_t size = BLOCKS[number % KINDS].size;
        MUST(node && node->number == number);
        MUST((uintptr_t)node->bytes % BLOCKS[number % KINDS].alignment == 0);
        verify_contents(node->bytes, number);
        if (guarded && number >= KINDS)
            expect_alarm_for_overrun(md, node->bytes, size);
        unsigned char *grown = mrealloc(md, node->bytes, 2 * size + 100);
        MUST(grown);
        verify_contents(grown, number);
        struct node *next = node->next;
        mfree(md, grown);
        mfree(md, node);
        node = next;
    }
    MUST(!node && mmstats(md).chunks_used == 0 && alarms == (guarded ? KINDS : 0));
    MUST(!mmalloc_detach(md));
}

int main(int count, char **arguments) {
    if (count != 4)
        errx(2, "usage: fixture write|verify plain|guarded FILE");
    bool writing = strcmp(arguments[1], "write") == 0;
    int fd = open(arguments[3], O_RDWR | (writing ? O_CREAT | O_EXCL : 0), 0600);
    MUST(fd >= 0);
    (writing ? write_region : verify_region)(fd, strcmp(arguments[2], "guarded") == 0);
}
