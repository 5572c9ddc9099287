/* Several heaps in one process, beside that of shm_init. */
#include <pthread.h>

#include "expect.h"

static shm_heap *open_heap(const char *path) {
    struct shm_options options = {.backing = path ? SHM_BACKING_PATH : SHM_BACKING_ANONYMOUS};
    options.path = path, options.size = 4 * MIB;
    shm_heap *heap = shm_heap_open(&options, sizeof options);
    EXPECT(heap != NULL);
    return heap;
}

static char *at(shm_heap *heap, shm_offt offset) { return (char *)shm_heap_base(heap) + offset; }

static uint64_t live(shm_heap *heap) {
    struct shm_heap_stats stats;
    EXPECT(shm_heap_check(heap) && shm_heap_get_stats(heap, &stats, sizeof stats));
    return stats.live_blocks;
}

/* Leaves `text` under one name in each kind of thing. */
static void fill(shm_heap *heap, const char *text) {
    size_t size = strlen(text) + 1;
    shm_offt block = shm_heap_realloc(heap, shm_heap_calloc(heap, 1, 1), 5000);
    shm_offt message = shm_heap_malloc_owned(heap, size), value = shm_heap_shared_alloc(heap, size);
    strcpy(at(heap, block), text), strcpy(at(heap, message), text), strcpy(at(heap, value), text);
    EXPECT(shm_heap_usable_size(heap, block) >= 5000 && shm_heap_root_set(heap, "root", block));
    EXPECT(shm_queue_send(shm_heap_queue_find_or_create(heap, "queue", 4), message, size, 0));
    EXPECT(shm_cell_store(shm_heap_cell_find_or_create(heap, "cell"), value));
    EXPECT(shm_topic_publish(shm_heap_topic_find_or_create(heap, "topic", 4), value, 0));
    EXPECT(shm_map_put(shm_heap_map_find_or_create(heap, "map", 0), "k", 1, text, size, SHM_FOREVER));
    EXPECT(shm_heap_release(heap, value));
}

static void expect_filled(shm_heap *heap, const char *text) {
    char copy[32] = "";
    shm_subscription *reader = shm_subscribe(shm_heap_topic_find(heap, "topic"), SHM_SUBSCRIBE_FROM_LAST);
    shm_offt value = shm_subscription_receive(reader, 0), block = shm_heap_root_remove(heap, "root");
    shm_offt message = shm_queue_receive(shm_heap_queue_find(heap, "queue"), NULL, 0);
    EXPECT(value != SHM_NULL && shm_cell_load(shm_heap_cell_find_or_create(heap, "cell")) == value);
    EXPECT(shm_map_get(shm_heap_map_find(heap, "map"), "k", 1, copy, sizeof copy) > 0 && !strcmp(copy, text));
    EXPECT(!strcmp(at(heap, value), text) && !strcmp(at(heap, block), text) &&
           !strcmp(at(heap, message), text));
    shm_mutex *lock = (shm_mutex *)memset(at(heap, block), 0, sizeof(shm_mutex));
    EXPECT(shm_mutex_lock(lock, 0) == 0 && shm_mutex_unlock(lock));
    shm_unsubscribe(reader);
    uint64_t before = live(heap);
    shm_heap_free(heap, block), shm_heap_free(heap, message);
    EXPECT(live(heap) == before - 2);
}

/* Each thread's heaps come and go while the others look for theirs. */
static void *churn(void *text) {
    for (int round = 0; round < 100; round++) {
        shm_heap *heap = open_heap(NULL);
        fill(heap, text), expect_filled(heap, text);
        shm_heap_close(heap);
    }
    return NULL;
}

int main(void) {
    shm_heap *one = open_heap("one.heap"), *two = open_heap("two.heap"), *global = shm_heap_global();
    EXPECT(shm_heap_was_created(one) && shm_heap_get_fd(one) != shm_heap_get_fd(two) && !get_shm_user_base());
    EXPECT_FAILURE(!shm_heap_malloc(global, 1), EINVAL, "shm_init");
    EXPECT(shm_init(NULL, NULL) && shm_heap_base(global) == get_shm_user_base());
    fill(one, "one"), fill(two, "two"), fill(global, "global");
    EXPECT(!strcmp(SHM_OFFT_TO_ADDR(shm_root_get("root")), "global"));
    EXPECT_FAILURE(!shm_heap_malloc(one, 5 * MIB), ENOMEM, "the largest is 2097152");
    EXPECT_FAILURE(!shm_heap_malloc(NULL, 1), EINVAL, "handle");

    shm_subscription *late = shm_subscribe(shm_heap_topic_find(one, "topic"), 0);
    shm_heap_close(one), shm_heap_close(NULL), shm_heap_close(global);
    EXPECT_FAILURE(!shm_heap_malloc(one, 1), EINVAL, "closed");
    one = open_heap("one.heap");
    EXPECT(!shm_heap_was_created(one) && !shm_subscription_receive(late, 0) && errno == EINVAL);
    shm_unsubscribe(late);
    expect_filled(global, "global");
    shm_deinit();
    pid_t child = fork();
    if (child == 0)
        expect_filled(two, "two"), _exit(0);
    EXPECT(succeeds(child));
    expect_filled(one, "one");

    char *texts[] = {"a", "b", "c", "d"};
    pthread_t threads[4];
    for (int index = 0; index < 4; index++)
        EXPECT(pthread_create(&threads[index], NULL, churn, texts[index]) == 0);
    for (int index = 0; index < 4; index++)
        pthread_join(threads[index], NULL);
}
