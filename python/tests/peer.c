/* Moves the oldest message of a queue to its end, and changes a map. */
#include <shm_alloc.h>

int main(void) {
    if (!shm_init(NULL, NULL))
        return 1;
    shm_queue *queue = shm_queue_find("queue");
    shm_map *map = shm_map_find("map");
    size_t length;
    shm_offt block = shm_queue_receive(queue, &length, 0);
    return !(shm_queue_send(queue, block, length, 0) && shm_map_add(map, "count", 5, 1, SHM_FOREVER, NULL) &&
             shm_map_put(map, "c", 1, "hello", 5, SHM_FOREVER));
}
