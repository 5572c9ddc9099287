/* A program with an overrun and a double free, which knows nothing of vmalloc. */
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    char *volatile block = malloc(10);
    (void)argv;
    printf("%lx", (unsigned long)block);
    fflush(stdout);
    if (argc > 1) ((volatile char *)block)[10] = 'x';
    free(block);
    if (argc > 1) free(block);
    return 0;
}
