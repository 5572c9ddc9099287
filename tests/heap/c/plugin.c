/* usage: plugin LIBRARY. Loads, uses and unloads it again and again, and never calls shm_deinit. */
#include "expect.h"
#include <dirent.h>
#include <dlfcn.h>

#define CALL(name) ((__typeof__(name) *)dlsym(library, #name))

static int mappings_and_descriptors(void) {
    FILE *maps = fopen("/proc/self/maps", "r");
    DIR *open = opendir("/proc/self/fd");
    int count = 0;
    for (int next; (next = fgetc(maps)) != EOF;) count += next == '\n';
    while (readdir(open)) count++;
    fclose(maps), closedir(open);
    return count;
}

int main(int argc, char **argv) {
    int settled = 0;
    for (int round = 0; round < 50; round++) {
        void *library = dlopen(argv[argc - 1], RTLD_NOW);
        EXPECT(library && CALL(shm_init)(NULL, NULL) && CALL(shm_malloc_owned)(100) && CALL(shm_malloc)(100));
        struct shm_heap_stats stats;
        EXPECT(CALL(shm_get_stats)(&stats, sizeof stats) && stats.live_blocks == round + 2u);
        EXPECT(stats.attached_processes == 1 && dlclose(library) == 0);
        if (round == 5) settled = mappings_and_descriptors();
    }
    EXPECT(mappings_and_descriptors() <= settled);
}
