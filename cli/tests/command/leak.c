/* Keeps 300 blocks of 4 KiB from one place and 10 of 64 bytes from another, and frees all that a third makes. */
#include <shm_alloc.h>

__attribute__((noinline)) static bool forget_session(void) { return shm_malloc(4096) != SHM_NULL; }

__attribute__((noinline)) static bool keep_setting(void) { return ptr_calloc(1, 64) != NULL; }

__attribute__((noinline)) static bool serve_request(void) {
    shm_offt block = shm_malloc(4096);
    shm_free(block);
    return block != SHM_NULL;
}

int main(void) {
    bool is_well = shm_init(NULL, NULL);
    for (int round = 0; round < 3000; round++) {
        is_well &= serve_request();
        is_well &= round % 10 != 0 || forget_session();
        is_well &= round % 300 != 0 || keep_setting();
    }
    return !is_well;
}
