/* Every call on roots and queues. The heap holds a queue "rust" with the message "ping". */
#define _POSIX_C_SOURCE 200809L
#include "../../heap/c/expect.h"

static void copy_text(void *block, void *text) { strcpy((char *)block, (const char *)text); }

static int append_name(const char *name, shm_offt offset, void *names) {
    EXPECT(shm_root_get(name) == offset);
    strcat((char *)names, name);
    return strcmp(name, "b") == 0;
}

static void roots(void) {
    char text[] = "hello", names[16] = "", name[SHM_ROOT_NAME_MAX + 2] = "";
    shm_offt expected = SHM_NULL, block = shm_root_find_or_create("b", 32, copy_text, text);
    EXPECT(block != SHM_NULL && strcmp((char *)SHM_OFFT_TO_ADDR(block), text) == 0);
    EXPECT(shm_root_find_or_create("b", 32, NULL, NULL) == block);
    EXPECT_FAILURE(!shm_root_find_or_create("b", 33, NULL, NULL), EPROTOTYPE, "wrong type");
    EXPECT_FAILURE(!shm_root_find_or_create("rust", 1, NULL, NULL), EPROTOTYPE, "wrong type");
    EXPECT_FAILURE(!shm_queue_find("b"), EPROTOTYPE, "wrong type");

    EXPECT_FAILURE(!shm_root_get("a"), ENOENT, "no root");
    EXPECT(shm_root_compare_exchange("a", &expected, block));
    EXPECT_FAILURE(!shm_root_compare_exchange("a", &expected, 1), EAGAIN, "expected");
    EXPECT(expected == block);
    EXPECT_FAILURE(!shm_root_compare_exchange("a", NULL, 1), EINVAL, "null");
    EXPECT(shm_root_list(append_name, names) && strcmp(names, "ab") == 0);
    EXPECT_FAILURE(!shm_root_list(NULL, NULL), EINVAL, "null");
    EXPECT(shm_root_set("a", SHM_NULL));
    EXPECT_FAILURE(!shm_root_remove("a"), ENOENT, "no root");
    shm_free(shm_root_remove("b"));

    EXPECT_FAILURE(!shm_root_get(NULL), EINVAL, "name");
    memset(name, 'n', SHM_ROOT_NAME_MAX + 1);
    EXPECT_FAILURE(!shm_root_set(name, 1), ENAMETOOLONG, "too long");
    EXPECT(shm_root_set(name + 1, 1) && shm_root_remove(name + 1) == 1);
}

static void queues(void) {
    size_t length = 0, n;
    shm_offt block = shm_calloc(1, 16);
    shm_queue *queue = shm_queue_find_or_create("c", 1);
    pid_t child;
    EXPECT(queue != NULL && shm_queue_find("c") == queue);
    EXPECT_FAILURE(!shm_queue_find("none"), ENOENT, "no root");
    EXPECT_FAILURE(!shm_queue_find_or_create("none", 0), EINVAL, "capacity");
    EXPECT_FAILURE(!shm_queue_receive(NULL, NULL, 0), EINVAL, "outside");
    EXPECT_FAILURE(!shm_queue_receive(queue, NULL, 0), EAGAIN, "empty");
    EXPECT_FAILURE(!shm_queue_receive(queue, NULL, 1000000), ETIMEDOUT, "timed out");
    EXPECT_FAILURE(!shm_queue_send(queue, block, 17, 0), EMSGSIZE, "length");
    EXPECT_FAILURE(!shm_queue_send(queue, SHM_NULL, 0, 0), EINVAL, "invalid block");
    EXPECT(shm_queue_send(queue, shm_calloc(1, 1), 0, 0) && shm_queue_count(queue) == 1);
    EXPECT_FAILURE(!shm_queue_send(queue, block, 16, 0), EAGAIN, "full");
    EXPECT_FAILURE(!shm_queue_send(queue, block, 16, 1000000), ETIMEDOUT, "timed out");

    if ((child = fork()) == 0) {
        for (n = 1; n < 200; n++) {
            shm_offt message = shm_malloc_owned(n);
            memset(SHM_OFFT_TO_ADDR(message), (int)n, n);
            EXPECT(shm_queue_send(queue, message, n, SHM_FOREVER));
        }
        _exit(!shm_queue_close(queue));
    }
    for (n = 0; n < 200; n++) {
        shm_offt message = shm_queue_receive(queue, &length, SHM_FOREVER);
        EXPECT(message != SHM_NULL && length == n && all_are(SHM_OFFT_TO_ADDR(message), (int)n, n));
        shm_free(message);
    }
    EXPECT_FAILURE(!shm_queue_receive(queue, &length, SHM_FOREVER), EPIPE, "closed");
    EXPECT_FAILURE(!shm_queue_send(queue, block, 16, SHM_FOREVER), EPIPE, "closed");
    EXPECT(succeeds(child) && shm_queue_destroy("c"));
    shm_free(block);
}

int main(void) {
    size_t length;
    shm_offt message;
    EXPECT_FAILURE(!shm_queue_find("rust"), EINVAL, "shm_init");
    EXPECT(shm_init(NULL, NULL));
    roots();
    queues();
    message = shm_queue_receive(shm_queue_find("rust"), &length, 0);
    EXPECT(length == 4 && memcmp(SHM_OFFT_TO_ADDR(message), "ping", 4) == 0);
    memcpy(SHM_OFFT_TO_ADDR(message), "pong", 4);
    EXPECT(shm_queue_send(shm_queue_find("rust"), message, 4, 0));
    shm_deinit();
    return 0;
}
