/* A test program is a set of scenes, of which its first argument picks one. */
#include <mpp/shmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : failed(__LINE__, #condition))
#define SCENE(name) (strcmp(argv[1], #name) == 0 && (name(), 1))

static int me, pes, left, right;

static void failed(int line, const char *condition) {
    fprintf(stderr, "PE %d, line %d: not %s (malloc_error %ld)\n", me, line, condition, malloc_error);
    _exit(99);
}

static void join(void) {
    alarm(90); /* So that a hang fails. */
    start_pes(0);
    me = _my_pe();
    pes = _num_pes();
    left = (me + pes - 1) % pes;
    right = (me + 1) % pes;
}
