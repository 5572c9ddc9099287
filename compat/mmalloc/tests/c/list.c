/* usage: list append|change|verify FILE...
 * A list of raw pointers in each file, under key 0. Every run checks the lists, with all the files
 * attached at once, and prints their lengths. `change` then runs until it is killed. */
#include "../../../common/tests/check.h"
#include <fcntl.h>
#include <mmalloc.h>

struct node {
    struct node *next;
    char *volatile text;
    size_t number;
};

static char *text_for(void *md, size_t number, size_t padding) {
    char *text = mmalloc(md, 24 + padding);
    CHECK(text);
    sprintf(text, "%zu", number);
    return text;
}

static void append(void *md) {
    struct node *head = mmalloc_getkey(md, 0), *node = mmalloc(md, sizeof *node);
    size_t number = head ? head->number + 1 : 1;
    *node = (struct node){head, text_for(md, number, 0), number};
    CHECK(mmalloc_setkey(md, 0, node));
}

static void verify(void *md) {
    struct node *node = mmalloc_getkey(md, 0);
    size_t length = node ? node->number : 0;
    for (size_t number = length; number > 0; number--, node = node->next)
        CHECK(node->number == number && (size_t)atol(node->text) == number);
    CHECK(!node && printf("%zu\n", length) && fflush(stdout) == 0);
}

static void change(void *md) {
    for (uint64_t random = 0;; append(md))
        for (struct node *node = mmalloc_getkey(md, 0); node; node = node->next) {
            char *old = node->text;
            node->text = text_for(md, node->number, random_below(&random, 3000));
            mfree(md, old);
        }
}

int main(int argc, char **argv) {
    alarm(100);
    for (int i = 2; i < argc; i++) {
        void *md = mmalloc_attach(open(argv[i], O_RDWR | O_CREAT, 0600), NULL);
        CHECK(md);
        for (int count = 0; count < 100 && !strcmp(argv[1], "append"); count++) append(md);
        verify(md);
        if (!strcmp(argv[1], "change")) change(md);
    }
}
