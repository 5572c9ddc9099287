/* Opens the heap under the umask given, and prints its capacity and its smallest and largest block. */
#include <inttypes.h>
#include <sys/stat.h>

#include "expect.h"

int main(int argc, char **argv) {
    EXPECT(argc == 2);
    umask((mode_t)strtoul(argv[1], NULL, 8));
    bool existed = access(getenv("SHM_FILE"), F_OK) == 0;
    size_t mapping = get_mapping_size_needed_by_shm();
    size_t least = get_shm_min_allocatable_size(), most = get_shm_max_allocatable_size();
    EXPECT(existed == (access(getenv("SHM_FILE"), F_OK) == 0));

    EXPECT(shm_init(NULL, NULL) && get_mapping_size_needed_by_shm() == mapping);
    EXPECT(get_shm_min_allocatable_size() == least && get_shm_max_allocatable_size() == most);
    struct shm_heap_stats stats;
    EXPECT(shm_get_stats(&stats, sizeof stats) && shm_usable_size(shm_malloc(1)) == least);
    printf("%" PRIu64 " %zu %zu", stats.capacity, least, most);
    return 0;
}
