/* usage: checked SCENE SIZE, under a memory checker. Only the scenes "overrun" and "stale" have a bug. */
#define _GNU_SOURCE
#include "expect.h"

/* Blocks that a child allocates in memory which this process has freed, or has never seen. */
static void exchange(size_t size) {
    shm_queue *queue = shm_queue_find_or_create("mail", 4);
    for (int round = 0; round < 20; round++) ptr_free(memset(ptr_malloc(size), 1, size));
    int count = (int)(24 * MIB / (size + 100000));
    pid_t child = fork();
    for (int round = 0; child == 0 && round < count; round++) {
        shm_offt block = shm_malloc(size);
        EXPECT(block != SHM_NULL && shm_malloc(100000) != SHM_NULL);
        memset(SHM_OFFT_TO_ADDR(block), 7, size);
        EXPECT(shm_queue_send(queue, block, size, SHM_FOREVER));
    }
    if (child == 0) _exit(0);
    for (int round = 0; round < count; round++) {
        shm_offt block = shm_queue_receive(queue, NULL, 60000000000);
        EXPECT(block != SHM_NULL && all_are(SHM_OFFT_TO_ADDR(block), 7, size));
        shm_free(block);
    }
    EXPECT(succeeds(child) && shm_check());
}

void *volatile kept;

int main(int argc, char **argv) {
    EXPECT(argc == 3 && shm_init(NULL, NULL));
    size_t size = strtoul(argv[2], NULL, 10);
    kept = malloc(1); /* Memcheck searches for leaks only if a block of malloc is left. */
    volatile char *block = ptr_realloc(ptr_calloc(1, 10), size);
    size_t usable = shm_usable_size(SHM_ADDR_TO_OFFT((void *)block));
    EXPECT(usable >= size);
    memset((void *)block, 1, usable);
    if (!strcmp(argv[1], "overrun")) block[usable] = 1;
    ptr_free((void *)block);
    if (!strcmp(argv[1], "stale")) block[size / 2] = 1;
    EXPECT_FAILURE((ptr_free((void *)block), true), EINVAL, "");
    EXPECT_LIVE_BLOCKS(0);
    if (!strcmp(argv[1], "exchange")) exchange(size);
}
