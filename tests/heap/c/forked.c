/* Parent and child both allocate after a fork, from caches that were warm before it. */
#include "expect.h"

int main(void) {
    EXPECT(shm_init(NULL, NULL));
    for (int round = 0; round < 1000; round++) shm_free(shm_malloc(64));
    pid_t child = fork();
    char *blocks[100];
    if (child != 0) EXPECT(succeeds(child));
    for (int i = 0; i < 100; i++) {
        EXPECT((blocks[i] = ptr_malloc(64)) && blocks[i][0] == 0);
        blocks[i][0] = 1;
    }
    if (child != 0) EXPECT_LIVE_BLOCKS(200);
}
