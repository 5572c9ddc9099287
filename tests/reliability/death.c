/* A killed owner, recovery and inspection through the C interface. */
#include <assert.h>
#include <errno.h>
#include <shm_alloc.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

static int count_by_owner(const struct shm_block *block, void *counts) {
    ((int *)counts)[block->owner != -1]++;
    return 0;
}

int main(int argc, char **argv) {
    assert(argc == 2 && shm_init(NULL, argv[1]));
    shm_offt mine = shm_malloc_owned(32), gift = shm_malloc(4096);
    shm_offt *mail = ptr_calloc(1, sizeof *mail);
    assert(mine && gift && mail);

    pid_t child = fork();
    if (child == 0) {
        assert(!shm_disown(mine) && errno == EPERM);
        assert(shm_malloc_owned(1 << 20) && shm_adopt(gift));
        *mail = shm_malloc_owned(64);
        assert(shm_disown(*mail));
        raise(SIGKILL);
    }
    int status;
    assert(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);

    struct shm_recovery report;
    assert(shm_recover(&report, sizeof report) && report.complete && report.processes == 1);
    assert(report.owned_blocks == 2 && report.owned_bytes == (1 << 20) + 4096);
    assert(shm_usable_size(gift) == 0 && shm_usable_size(*mail) == 64 && shm_usable_size(mine) == 32);

    struct shm_heap_stats stats;
    assert(shm_check() && shm_flush() && shm_get_stats(&stats, sizeof stats));
    assert(stats.live_blocks == 3 && stats.live_bytes == 16 + 32 + 64 && stats.live_by_order[6] == 1);
    assert(stats.lost_bytes == 0 && stats.attached_processes == 1);
    int counts[2] = {0, 0};
    assert(shm_walk(count_by_owner, counts) && counts[0] == 2 && counts[1] == 1);
    puts("ok");
}
