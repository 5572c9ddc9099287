/* What the compiler works on while its trace is recorded: two containers, for several types. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define CONTAINERS(T)                                                                \
    void sort_##T(T *items, size_t count) {                                          \
        if (count < 2) return;                                                       \
        T pivot = items[count - 1];                                                  \
        size_t low = 0;                                                              \
        for (size_t i = 0; i < count; i++) {                                         \
            if (items[i] > pivot) continue;                                          \
            T item = items[i];                                                       \
            items[i] = items[low];                                                   \
            items[low++] = item;                                                     \
        }                                                                            \
        sort_##T(items, low - 1);                                                    \
        sort_##T(items + low, count - low);                                          \
    }                                                                                \
    struct tree_##T { T key; struct tree_##T *child[2]; };                           \
    void insert_##T(struct tree_##T **at, T key) {                                   \
        while (*at && (*at)->key != key) at = &(*at)->child[key > (*at)->key];       \
        if (!*at && (*at = calloc(1, sizeof **at))) (*at)->key = key;                \
    }                                                                                \
    size_t print_##T(const struct tree_##T *tree) {                                  \
        if (!tree) return 0;                                                         \
        size_t before = print_##T(tree->child[0]);                                   \
        printf("%g\n", (double)tree->key);                                           \
        return before + 1 + print_##T(tree->child[1]);                               \
    }

CONTAINERS(int8_t)
CONTAINERS(uint16_t)
CONTAINERS(int32_t)
CONTAINERS(uint64_t)
CONTAINERS(float)
CONTAINERS(double)
