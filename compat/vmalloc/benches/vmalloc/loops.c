/* With a number of threads or "buffers", loops on malloc. Without, prints the cost of Vmbest against its
 * free blocks. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <vmalloc.h>

static void *churn(void *seed) {
    void *slots[1024] = {0};
    unsigned state = (unsigned)(size_t)seed;
    for (long step = 0; step < 10000000; step++) {
        state = state * 1664525 + 1013904223;
        free(slots[state >> 22]);
        slots[state >> 22] = malloc(16 + (state >> 8) % 1000);
        *(volatile char *)slots[state >> 22] = 1;
    }
    return slots[0];
}

/* Keeps replacing 20 zeroed buffers of 5 to 25 MiB, and writes to each of their pages. */
static int buffers(void) {
    char *slots[20] = {0};
    unsigned state = 1;
    for (int step = 0; step < 2000; step++) {
        state = state * 1664525 + 1013904223;
        size_t slot = (state >> 16) % 20, size = (5 << 20) + (state >> 4) % (20 << 20);
        free(slots[slot]);
        if (!(slots[slot] = calloc(1, size))) return 1;
        for (size_t at = 0; at < size; at += 4096) ((volatile char *)slots[slot])[at] = 1;
    }
    return 0;
}

static void holes(size_t count) {
    Vmalloc_t *vm = vmopen(Vmdcsystem, Vmbest, 0);
    void **blocks = malloc(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = vmalloc(vm, 16 + i * 7919 % 500), vmalloc(vm, 1);
    for (size_t i = 0; i < count; i++) vmfree(vm, blocks[i]);
    clock_t start = clock();
    for (size_t i = 0; i < 2000000; i++) vmfree(vm, vmalloc(vm, 16 + i * 7919 % 600));
    printf("| %zu | %.0f |\n", count, (double)(clock() - start) / CLOCKS_PER_SEC * 1e9 / 2000000);
    free(blocks), vmclose(vm);
}

int main(int argc, char **argv) {
    if (argc > 1 && strcmp(argv[1], "buffers") == 0) return buffers();
    pthread_t threads[8];
    int count = argc > 1 ? atoi(argv[1]) : 0;
    for (int i = 0; i < count; i++) pthread_create(&threads[i], NULL, churn, (void *)(size_t)i);
    for (int i = 0; i < count; i++) pthread_join(threads[i], NULL);
    for (size_t free_blocks = 100; count == 0 && free_blocks <= 1000000; free_blocks *= 100) holes(free_blocks);
    return 0;
}
