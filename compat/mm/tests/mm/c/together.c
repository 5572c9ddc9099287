/* usage: together FILE. Three of our libraries in one program, each with a heap of its own. */
#include "../../../../common/tests/check.h"
#include <mm.h>
#include <mmalloc.h>
#include <shm_alloc.h>

int main(int argc, char **argv) {
    CHECK(argc == 2 && shm_init(NULL, argv[1]) && MM_create(MIB, NULL));
    shm_offt offset = shm_malloc(16);
    char *first = (char *)get_shm_user_base() + offset, *second = MM_malloc(16), *third = mcalloc(NULL, 1, 16);
    CHECK(offset && second && third);
    IN_CHILD(*first = 1, *second = 2, *third = 3);
    join_all();
    CHECK(*first == 1 && *second == 2 && *third == 0);
    CHECK_FAILS((MM_free(first), MM_error()), EINVAL);
    CHECK_FAILS((mfree(NULL, second), mmalloc_errno(NULL)), EINVAL);
    shm_free(offset), MM_free(second), mfree(NULL, third);
    CHECK(shm_check() && MM_available() == MIB && mmstats(NULL).chunks_used == 0);
}
