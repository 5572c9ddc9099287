/* usage: locks SCENE FILE. The scenes hold for the original library too, unless they say otherwise. */
#include "../../../../common/tests/check.h"
#include <mm.h>

static MM *pool;
static volatile int *board;

static void await(int place, int value) {
    while (board[place] < value) usleep(200);
}

/* A child that takes the lock, says so at `place`, and keeps it. */
static pid_t holder(mm_lock_mode mode, int place) {
    return IN_CHILD(CHECK(mm_lock(pool, mode)); board[place] = 1; pause());
}

static void check_waiting(int place) {
    usleep(50000);
    CHECK(!board[place]);
}

static void exclusion(void) {
    for (int i = 0; i < 4; i++)
        IN_CHILD(for (int turn = 0; turn < 300; turn++) {
            CHECK(mm_lock(pool, MM_LOCK_RW));
            int seen = board[0];
            usleep(1);
            board[0] = seen + 1;
            CHECK(mm_unlock(pool));
        });
    join_all();
    CHECK(board[0] == 1200);
}

static void sharing_and_kills(void) {
    CHECK(mm_lock(pool, MM_LOCK_RW) && mm_lock(pool, MM_LOCK_RW));
    CHECK(status_of(IN_CHILD(CHECK(mm_unlock(pool)))) == 0);
    pid_t reader = holder(MM_LOCK_RD, 0);
    check_waiting(0);
    CHECK(mm_lock(pool, MM_LOCK_RD));
    await(0, 1);
    CHECK(mm_unlock(pool));
    pid_t writer = holder(MM_LOCK_RW, 1);
    check_waiting(1);
    kill_child(reader);
    await(1, 1);
    kill_child(writer);
    CHECK(mm_lock(pool, MM_LOCK_RW));
}

static void two_upgraders(void) {
    for (int i = 0; i < 2; i++)
        IN_CHILD(CHECK(mm_lock(pool, MM_LOCK_RD)); board[i] = 1; await(!i, 1);
                 board[2 + i] = mm_lock(pool, MM_LOCK_RW) ? -1 : errno);
    join_all();
    CHECK(board[2] * board[3] == -EDEADLK);
}

/* The original drops the lock here. */
static void allocation_under_lock(void) {
    pid_t first = IN_CHILD(
        CHECK(mm_lock(pool, MM_LOCK_RW)); mm_free(pool, mm_realloc(pool, mm_malloc(pool, 10), 200000));
        mm_destroy(mm_create(1, NULL)); board[0] = 1; pause());
    await(0, 1);
    CHECK(mm_malloc(pool, 10));
    pid_t second = holder(MM_LOCK_RD, 1);
    check_waiting(1);
    kill_child(first);
    await(1, 1);
    kill_child(second);
}

int main(int argc, char **argv) {
    CHECK(argc == 3 && (pool = mm_create(MIB, argv[2])) && (board = mm_calloc(pool, 4, sizeof *board)));
    SCENE(exclusion), SCENE(sharing_and_kills), SCENE(two_upgraders), SCENE(allocation_under_lock);
    return 2;
}
