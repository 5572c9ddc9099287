/* Runs each library's calls of the first release, and prints how many bytes of stack they took. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <mm.h>
#include <mmalloc.h>
#include <pthread.h>
#include <shm_alloc.h>
#include <shmem.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
#include <vmalloc.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "not %s\n", #condition), _exit(1)))

enum { STACK = 256 << 10, PAINT = 0x5a };

static void blocks(void) {
    for (size_t size = 16; size <= 1 << 20; size *= 4)
        for (int i = 0; i < 300; i++)
            shm_free(shm_realloc(shm_malloc(size), 2 * size));
    while (shm_malloc_owned(40000) != SHM_NULL) {}
    CHECK(strlen(shm_last_error()) > 0);
}

static void create(void) {
    CHECK(setenv("SHM_SIZE", "8M", 1) == 0 && shm_init(NULL, "heap"));
    blocks();
}

/* It follows `create`, which has left a dead process's blocks. */
static void reopen(void) {
    CHECK(shm_init(NULL, "heap"));
    blocks();
    shm_deinit();
}

static void open_old(uint32_t flags) {
    struct shm_options options = {.path = "old", .flags = flags};
    CHECK(shm_init_with(&options, sizeof options));
    shm_deinit();
}

static void read_old(void) { open_old(SHM_OPT_READ_ONLY); }
static void write_old(void) { open_old(0); }

static void mm(void) {
    MM *pool = mm_create(1 << 20, NULL);
    CHECK(pool && mm_malloc(pool, 100));
    mm_destroy(pool);
}

static void mmalloc_file(void) {
    void *region = mmalloc_attach(open("region", O_RDWR | O_CREAT, 0600), NULL);
    CHECK(region && mmalloc(region, 100) && mmalloc(region, 16 << 20) && !mmalloc_detach(region));
}

static void shmem(void) {
    shmem_init();
    CHECK(shmem_malloc(100));
    shmem_finalize();
}

static void vmalloc_shared(void) {
    Vmalloc_t *region = vmmopen("shared", 1, 8 << 20);
    CHECK(region && vmalloc(region, 100) && vmalloc(Vmheap, 100) && vmclose(region) == 0);
}

static char *top;

static void *enter(void *scene) {
    top = __builtin_frame_address(0);
    (*(void (**)(void))scene)();
    return NULL;
}

static void measure(const char *name, void (*scene)(void)) {
    int status;
    if (fork() == 0) {
        char *stack = mmap(NULL, STACK, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        pthread_attr_t attributes;
        pthread_t thread;
        CHECK(stack != MAP_FAILED && pthread_attr_init(&attributes) == 0);
        CHECK(pthread_attr_setstack(&attributes, memset(stack, PAINT, STACK), STACK) == 0);
        CHECK(pthread_create(&thread, &attributes, enter, &scene) == 0 && pthread_join(thread, NULL) == 0);
        while (*stack == PAINT)
            stack++;
        dprintf(1, "%s %td\n", name, top - stack);
        _exit(0);
    }
    CHECK(wait(&status) > 0 && status == 0);
}

#define MEASURE(scene) measure(#scene, scene)

int main(void) {
    MEASURE(create), MEASURE(reopen), MEASURE(read_old), MEASURE(write_old);
    MEASURE(mm), MEASURE(mmalloc_file), MEASURE(shmem), MEASURE(vmalloc_shared);
}
