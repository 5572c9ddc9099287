/* Every call on maps. The heap holds a map "rust" in which "ping" has the value "from rust". */
#define _POSIX_C_SOURCE 200809L
#include "../../heap/c/expect.h"

static int remove_entry(const void *key, size_t key_size, const void *value, size_t size, void *map) {
    EXPECT(size == 0 || value != NULL);
    return !shm_map_remove((shm_map *)map, key, key_size);
}

int main(void) {
    char buffer[8] = "-------";
    static char large[2000];
    struct shm_map_stats stats;
    const void *value;
    shm_map_ref *ref;
    shm_map *map;
    int64_t sum;
    size_t size;
    EXPECT(shm_init(NULL, NULL));
    EXPECT_FAILURE(!shm_map_find("cache"), ENOENT, "no root");
    EXPECT((map = shm_map_find_or_create("cache", 1000)) != NULL && shm_map_find("cache") == map);
    EXPECT_FAILURE(!shm_queue_find("cache"), EPROTOTYPE, "wrong type");
    EXPECT_FAILURE(shm_map_count(NULL) == -1, EINVAL, "outside");
    EXPECT_FAILURE(shm_map_count((shm_map *)ptr_calloc(1, 9000)) == -1, EPROTOTYPE, "wrong type");
    EXPECT_FAILURE(shm_map_get(map, "k", 1, buffer, 8) == -1, ENOENT, "no such key");
    EXPECT_FAILURE(shm_map_get(map, "k", 1, NULL, 8) == -1, EINVAL, "null");
    EXPECT_FAILURE(!shm_map_put(map, NULL, 1, "v", 1, SHM_FOREVER), EINVAL, "null");
    EXPECT_FAILURE(!shm_map_put(map, "k", 1, "v", ~(size_t)0, SHM_FOREVER), EINVAL, "impossible");
    EXPECT_FAILURE(!shm_map_put(map, "k", 1, "v", 1, -2), EINVAL, "negative");
    EXPECT_FAILURE(!shm_map_put(map, "k", 1, large, sizeof large, SHM_FOREVER), E2BIG, "budget");

    EXPECT(shm_map_put(map, NULL, 0, NULL, 0, INT64_MAX) && shm_map_get(map, "", 0, NULL, 0) == 0);
    EXPECT(shm_map_put(map, "k", 1, "gone", 4, 0) && shm_map_put_if_absent(map, "k", 1, "value", 5, SHM_FOREVER));
    EXPECT_FAILURE(!shm_map_put_if_absent(map, "k", 1, "other", 5, SHM_FOREVER), EEXIST, "already");
    EXPECT(shm_map_get(map, "k", 1, buffer, 3) == 5 && strcmp(buffer, "val----") == 0);
    EXPECT((ref = shm_map_get_ref(map, "k", 1, &value, &size)) != NULL);
    EXPECT_FAILURE(!shm_map_add(map, "k", 1, 1, SHM_FOREVER, &sum), ERANGE, "cannot add");
    EXPECT_FAILURE(!shm_map_compare_and_swap(map, "k", 1, NULL, 0, "x", 1, SHM_FOREVER), EAGAIN, "expected");
    EXPECT(shm_map_compare_and_swap(map, "k", 1, "value", 5, NULL, 0, SHM_FOREVER));
    EXPECT_FAILURE(!shm_map_remove(map, "k", 1), ENOENT, "no such key");
    EXPECT(shm_map_add(map, "k", 1, 5, SHM_FOREVER, NULL) && shm_map_add(map, "k", 1, -7, 0, &sum) && sum == -2);
    EXPECT(size == 5 && memcmp(value, "value", 5) == 0);
    shm_map_unref(ref);

    EXPECT(shm_map_get_stats(map, &stats, sizeof stats) && stats.entries == 2 && stats.bytes == 137);
    EXPECT(shm_map_put(map, "l", 1, large, 900, SHM_FOREVER) && shm_map_get_stats(map, &stats, sizeof stats));
    EXPECT(stats.entries == 1 && stats.evictions == 2 && stats.max_bytes == 1000);
    EXPECT(shm_map_walk(map, remove_entry, map) && shm_map_count(map) == 0);
    EXPECT(shm_map_clear(map) && shm_map_destroy("cache"));

    EXPECT(shm_map_get(map = shm_map_find("rust"), "ping", 4, large, 99) == 9 && strcmp(large, "from rust") == 0);
    EXPECT(shm_map_put(map, "pong", 4, "from c", 6, SHM_FOREVER));
    return 0;
}
