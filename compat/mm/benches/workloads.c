/* usage: workloads pair|churn PROCESSES FILE
 * Prints the nanoseconds of wall time per allocation and free, over all the processes. */
#include <mm.h>
#include <sys/wait.h>
#include <time.h>

enum { SLOTS = 1024, BATCH = 2048 };
static const double SECONDS = 0.2;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static char *touched(char *block) {
    if (!block) abort();
    *block = 1;
    return block;
}

static long work(MM *pool, int churn, unsigned long random, double end) {
    static char *slots[SLOTS];
    long pairs = 0;
    for (; now() < end; pairs += BATCH) {
        for (int i = 0; i < BATCH && !churn; i++) mm_free(pool, touched(mm_malloc(pool, 64)));
        for (int i = 0; i < BATCH && churn; i++) {
            random = random * 6364136223846793005u + 1442695040888963407u;
            char **slot = &slots[(random >> 33) % SLOTS];
            mm_free(pool, *slot);
            *slot = touched(mm_malloc(pool, 16 + (random >> 50) % 1009));
        }
    }
    return pairs;
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    int processes = atoi(argv[2]), status;
    MM *pool = mm_create(32 << 20, argv[3]);
    long *pairs = mm_calloc(pool, processes, sizeof *pairs), total = 0;
    double start = now();
    for (int i = 0; i < processes; i++) {
        if (fork() != 0) continue;
        pairs[i] = work(pool, !strcmp(argv[1], "churn"), i, start + SECONDS);
        _exit(0);
    }
    while (wait(&status) > 0)
        if (status != 0) return 1;
    double elapsed = now() - start;
    for (int i = 0; i < processes; i++) total += pairs[i];
    printf("%f\n", elapsed * 1e9 / total);
    mm_destroy(pool);
}
