/* shm_init over a reserved range at many alignments, with canaries right against both ends. */
#include <sys/mman.h>

#include "expect.h"

enum { CANARY = 0xc5 };

static char *reserve(size_t size) {
    char *area = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    EXPECT(area != MAP_FAILED);
    return area;
}

static void paint(char *start, size_t size) {
    EXPECT(mprotect(start, size, PROT_READ | PROT_WRITE) == 0);
    memset(start, CANARY, size);
}

/* Writes to every byte that the heap has to give. */
static void use_all(char *start, size_t size) {
    void **chain = NULL;
    for (size_t len = get_shm_max_allocatable_size(); len >= 4096; len /= 2)
        for (char *block; (block = ptr_malloc(len));) {
            EXPECT(start <= block && block + len <= start + size && (uintptr_t)block % 4096 == 0);
            memset(block, 1, len);
            *(void **)block = chain;
            chain = (void **)block;
        }
    EXPECT(chain != NULL);
    while (chain) {
        void **next = *chain;
        ptr_free(chain);
        chain = next;
    }
    EXPECT_LIVE_BLOCKS(0);
}

int main(void) {
    size_t page = (size_t)sysconf(_SC_PAGESIZE), size = get_mapping_size_needed_by_shm();
    const size_t margins[] = {1, 2, 7, 16, 513};
    for (size_t i = 0; i < sizeof margins / sizeof *margins; i++) {
        size_t margin = margins[i] * page;
        char *start = reserve(size + 2 * margin) + margin;
        paint(start - margin, margin);
        paint(start + size, margin);
        EXPECT(shm_init(start, NULL));
        use_all(start, size);
        shm_deinit();
        EXPECT(all_are(start - margin, CANARY, margin) && all_are(start + size, CANARY, margin));
    }

    /* A heap that is larger than the caller was told must not spill over. */
    setenv("SHM_SIZE", "1M", 1);
    char *file = strdup(getenv("SHM_FILE"));
    unsetenv("SHM_FILE");
    size_t told = get_mapping_size_needed_by_shm();
    if (told < size) {
        char *start = reserve(size);
        paint(start + told, page);
        EXPECT_FAILURE(!shm_init(start, file), EEXIST, "in use");
        EXPECT(all_are(start + told, CANARY, page));
    }
    return 0;
}
