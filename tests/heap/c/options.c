/* shm_init_with: each backing, flag and field reaches the heap. */
#define _GNU_SOURCE
#include <sys/mman.h>
#include <sys/stat.h>

#include "expect.h"

#define OPEN(...) shm_init_with(&(struct shm_options){__VA_ARGS__}, sizeof(struct shm_options))

static bool child_allocation_shows(void) {
    pid_t child = fork();
    if (child == 0)
        _exit(shm_malloc(1) == SHM_NULL);
    struct shm_heap_stats stats;
    EXPECT(succeeds(child) && shm_get_stats(&stats, sizeof stats));
    return stats.live_blocks == 1;
}

/* Whether the kernel shows `flag` on the mapping that holds the blocks. */
static bool mapped_with(const char *flag) {
    unsigned long block = (unsigned long)ptr_malloc(1), start, end;
    bool inside = false, found = false;
    char line[512];
    FILE *maps = fopen("/proc/self/smaps", "r");
    while (fgets(line, sizeof line, maps))
        if (sscanf(line, "%lx-%lx", &start, &end) == 2)
            inside = start <= block && block < end;
        else if (inside && strncmp(line, "VmFlags:", 8) == 0)
            found = strstr(line, flag) != NULL;
    fclose(maps);
    return found;
}

static void paths(void) {
    EXPECT_FAILURE(!OPEN(.flags = SHM_OPT_OPEN_EXISTING), ENOENT, "no such heap");
    EXPECT(OPEN(.flags = SHM_OPT_CREATE_NEW, .address = (void *)0x2000000000, .size = 2 * MIB, .min_alloc = 64,
                .max_alloc = 4096, .mode = 0640));
    EXPECT(get_shm_min_allocatable_size() == 64 && get_shm_max_allocatable_size() == 4096);
    struct stat status;
    EXPECT(shm_was_created() && stat("heap", &status) == 0 && (status.st_mode & 0777) == 0640);
    char *text = strcpy(ptr_malloc(6), "hello");
    EXPECT((uintptr_t)text - 0x2000000000 < get_mapping_size_needed_by_shm());
    EXPECT_FAILURE(!OPEN(0), EBUSY, "already");
    shm_deinit();

    EXPECT_FAILURE(!OPEN(.flags = SHM_OPT_CREATE_NEW, .path = "heap"), EEXIST, "already exists");
    EXPECT(OPEN(.flags = SHM_OPT_READ_ONLY | SHM_OPT_RECORDED_ADDRESS) && strcmp(text, "hello") == 0);
    EXPECT_FAILURE(shm_malloc(1) == SHM_NULL, EROFS, "read-only");
    EXPECT_FAILURE((ptr_free(text), true), EROFS, "read-only");
    EXPECT_LIVE_BLOCKS(1);
    shm_deinit();
}

static void nameless(void) {
    EXPECT(OPEN(.backing = SHM_BACKING_ANONYMOUS) && child_allocation_shows());
    int fd = dup(shm_get_fd());
    shm_deinit();
    EXPECT(OPEN(.backing = SHM_BACKING_FD, .fd = fd) && !shm_was_created());
    EXPECT_LIVE_BLOCKS(1);
    shm_deinit();
    EXPECT(close(fd) == 0);
    EXPECT_FAILURE(!OPEN(.backing = SHM_BACKING_FD, .fd = fd), EBADF, "descriptor");

    EXPECT(OPEN(.backing = SHM_BACKING_PRIVATE) && !child_allocation_shows());
    EXPECT_FAILURE(shm_get_fd() == -1, EBADF, "no file descriptor");
    shm_deinit();

    char *memory = mmap(NULL, 4 * MIB, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    EXPECT(OPEN(.backing = SHM_BACKING_MEMORY, .address = memory, .size = 4 * MIB) && child_allocation_shows());
    char *text = strcpy(ptr_malloc(6), "hello");
    shm_deinit();
    EXPECT(memory < text && text < memory + 4 * MIB && strcmp(text, "hello") == 0);
    EXPECT_FAILURE(!OPEN(.backing = SHM_BACKING_ANONYMOUS, .address = memory), EEXIST, "in use");
}

static void latency(void) {
    struct shm_heap_stats stats;
    EXPECT(OPEN(.backing = SHM_BACKING_ANONYMOUS, .size = 8 * MIB, .flags = SHM_OPT_PREFAULT | SHM_OPT_NO_DUMP));
    EXPECT(shm_get_stats(&stats, sizeof stats) && stats.resident_bytes >= 8 * MIB);
    EXPECT(mapped_with(" dd") && !mapped_with(" lo"));
    shm_deinit();
    bool locked = OPEN(.backing = SHM_BACKING_ANONYMOUS, .size = MIB, .flags = SHM_OPT_LOCK);
    EXPECT(locked ? mapped_with(" lo") : strstr(shm_last_error(), "RLIMIT_MEMLOCK") != NULL);
    shm_deinit();
    EXPECT_FAILURE(!OPEN(.backing = SHM_BACKING_ANONYMOUS, .size = MIB, .flags = SHM_OPT_HUGE_PAGES), ENOTSUP,
                   "huge pages");
}

static void misuse(void) {
    EXPECT_FAILURE(!shm_init_with(NULL, sizeof(struct shm_options)), EINVAL, "null");
    EXPECT_FAILURE(!shm_init_with(&(struct shm_options){0}, 8), EINVAL, "size");
    EXPECT_FAILURE(!OPEN(.flags = 1u << 31), EINVAL, "unknown");
    EXPECT_FAILURE(!OPEN(.backing = 99), EINVAL, "unknown");
    EXPECT_FAILURE(!OPEN(.flags = SHM_OPT_CREATE_NEW | SHM_OPT_OPEN_EXISTING), EINVAL, "excludes");
    EXPECT_FAILURE(!OPEN(.backing = SHM_BACKING_FD, .fd = -1), EINVAL, "negative");
    EXPECT_FAILURE(!OPEN(.backing = SHM_BACKING_MEMORY, .size = 4 * MIB), EINVAL, "null");
    EXPECT_FAILURE(!OPEN(.path = "new", .size = 1), EINVAL, "too small");

    /* A program built against a later, longer struct. */
    struct {
        struct shm_options known;
        uint64_t added;
    } later = {.added = 1};
    EXPECT_FAILURE(!shm_init_with(&later.known, sizeof later), EINVAL, "unknown");
    later.added = 0;
    EXPECT(shm_init_with(&later.known, sizeof later));
}

int main(void) {
    paths();
    nameless();
    latency();
    misuse();
    return 0;
}
