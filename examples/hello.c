/* A child writes a greeting in the shared heap, and its parent reads and frees it.
 *
 *     cc examples/hello.c $(pkg-config --cflags --libs shm_alloc) -o hello
 *     ./hello /dev/shm/hello.heap
 */
#include <shm_alloc.h>
#include <sys/wait.h>
#include <unistd.h>

enum { GREETING_BYTES = 64 };

static int fail(void) {
    fprintf(stderr, "hello: %s\n", shm_last_error());
    return 1;
}

int main(int argc, char **argv) {
    const char *file = argc > 1 ? argv[1] : NULL; /* NULL stands for $SHM_FILE. */
    if (!shm_init(NULL, file))
        return fail();
    shm_offt *mailbox = ptr_calloc(1, sizeof *mailbox);
    if (!mailbox)
        return fail();

    if (fork() == 0) {
        shm_offt greeting = shm_malloc(GREETING_BYTES);
        if (greeting == SHM_NULL)
            return fail();
        snprintf(SHM_OFFT_TO_ADDR(greeting), GREETING_BYTES, "hello from process %d", (int)getpid());
        *mailbox = greeting; /* An offset means the same in every process. */
        return 0;
    }
    wait(NULL);

    bool greeted = *mailbox != SHM_NULL;
    if (greeted)
        puts(SHM_OFFT_TO_ADDR(*mailbox));
    shm_free(*mailbox);
    ptr_free(mailbox);

    /* The file outlives its users unless someone removes it. */
    bool created = shm_was_created();
    shm_deinit();
    if (created && !shm_remove(file, false))
        return fail();
    return greeted ? 0 : 1;
}
