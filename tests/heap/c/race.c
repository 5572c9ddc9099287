/* Waits for a byte, calls shm_init in several threads at once, and prints what it found. */
#include <inttypes.h>
#include <pthread.h>

#include "expect.h"

enum { THREADS = 3 };

static pthread_barrier_t start;

static void *enter(void *unused) {
    (void)unused;
    pthread_barrier_wait(&start);
    EXPECT(shm_init(NULL, NULL));
    ptr_free(ptr_malloc(1));
    return get_shm_user_base();
}

int main(void) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&start, NULL, THREADS + 1);
    for (int i = 0; i < THREADS; i++)
        EXPECT(pthread_create(&threads[i], NULL, enter, NULL) == 0);
    char go;
    EXPECT(read(STDIN_FILENO, &go, 1) == 1);
    void *own = enter(NULL), *other;
    for (int i = 0; i < THREADS; i++)
        EXPECT(pthread_join(threads[i], &other) == 0 && other == own);

    struct shm_heap_stats stats;
    EXPECT(shm_get_stats(&stats, sizeof stats));
    printf("%d %" PRIu64 " %zu %" PRIu_shm_offt "\n", shm_was_created(), stats.capacity,
           get_shm_min_allocatable_size(), shm_malloc(1));
    return 0;
}
