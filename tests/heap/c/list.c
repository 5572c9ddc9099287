/* list ADDRESS WORD...: links the words by raw pointers, last first, and prints the head. */
#include "expect.h"

struct node {
    struct node *next;
    char *word;
};

int main(int argc, char **argv) {
    EXPECT(argc > 1 && shm_init((void *)strtoul(argv[1], NULL, 10), NULL));
    struct node *head = NULL;
    for (int i = 2; i < argc; i++) {
        struct node *node = ptr_malloc(sizeof *node);
        *node = (struct node){head, strcpy(ptr_malloc(strlen(argv[i]) + 1), argv[i])};
        head = node;
    }
    printf("%lu\n", (unsigned long)head);
    return 0;
}
