/* Every call on shared values, cells, topics, locks, guards and watches. The heap holds a cell "rust"
 * with the value "ping". */
#define _DEFAULT_SOURCE
#include "../../heap/c/expect.h"

#include <poll.h>
#include <signal.h>
#include <sys/time.h>

static shm_offt filled(size_t size, int byte) {
    shm_offt value = shm_shared_alloc(size);
    EXPECT(value != SHM_NULL && value % 16 == 0 && shm_shared_size(value) == (ssize_t)size);
    memset(SHM_OFFT_TO_ADDR(value), byte, size);
    return value;
}

static bool is_readable(int fd, int milliseconds) {
    struct pollfd wanted = {0, POLLIN, 0};
    wanted.fd = fd;
    return poll(&wanted, 1, milliseconds) == 1;
}

static void values(size_t size) {
    shm_cell *cell = shm_cell_find_or_create("cell");
    shm_offt value = filled(size, 1), next = filled(size, 2), plain = shm_malloc(64), old;
    pid_t child;
    int n;
    EXPECT_FAILURE(!shm_cell_load(cell), ENOENT, "empty");
    EXPECT(shm_cell_store(cell, value) && shm_release(value));
    EXPECT_FAILURE(!shm_release(value), EPERM, "not held");
    EXPECT_FAILURE(!shm_cell_store(cell, value), EPERM, "not held");
    for (n = 0; n < 30; n++)
        EXPECT(shm_cell_load(cell) == value);
    EXPECT(shm_hold(value));
    if ((child = fork()) == 0) {
        EXPECT_FAILURE(!shm_release(value), EPERM, "not held");
        _exit(shm_cell_load(cell) != value);
    }
    EXPECT(succeeds(child) && shm_recover(NULL, 0));
    EXPECT_FAILURE((shm_free(value), true), EINVAL, "shared value");
    EXPECT_FAILURE(!shm_release(plain), EPERM, "not held");
    EXPECT_FAILURE(!shm_release(value + 16), EPERM, "not held");
    EXPECT_FAILURE(!shm_release(value - 64), EPERM, "not held");
    EXPECT_FAILURE(!shm_release(~0UL), EPERM, "not held");
    EXPECT_FAILURE(shm_shared_size(1) == -1, EPERM, "not held");
    EXPECT_FAILURE(!shm_cell_load(NULL), EINVAL, "outside");
    EXPECT_FAILURE(!shm_cell_load((shm_cell *)&old), EINVAL, "outside");
    EXPECT_FAILURE(!shm_cell_compare_and_swap(cell, next, SHM_NULL), EAGAIN, "expected");
    EXPECT(shm_cell_compare_and_swap(cell, value, next) && shm_release(next));
    EXPECT(shm_cell_swap(cell, SHM_NULL, &old) && old == next && all_are(SHM_OFFT_TO_ADDR(old), 2, size));
    for (n = 0; n < 31; n++)
        EXPECT(all_are(SHM_OFFT_TO_ADDR(value), 1, size) && shm_release(value));
    EXPECT_FAILURE(!shm_release(value), EPERM, "not held");
    EXPECT(shm_release(old) && shm_release(SHM_NULL));
    shm_free(plain);
    shm_free(shm_root_remove("cell"));
}

static void on_alarm(int number) { (void)number; }

static void topics(void) {
    shm_topic *topic = shm_topic_find_or_create("topic", 2);
    shm_subscription *lossy = shm_subscribe(topic, 0), *patient;
    struct itimerval often = {{0, 2000}, {0, 2000}}, never = {{0, 0}, {0, 0}};
    shm_offt value = filled(10, 3);
    int fd = shm_subscription_fd(lossy), n;
    EXPECT(shm_topic_find("topic") == topic && fd >= 0 && !is_readable(fd, 0));
    EXPECT_FAILURE(!shm_subscribe(topic, 4), EINVAL, "flag");
    EXPECT_FAILURE(!shm_subscription_receive(NULL, 0), EINVAL, "outside");
    EXPECT_FAILURE(!shm_topic_publish(topic, SHM_NULL, 0), EPERM, "not held");
    signal(SIGALRM, on_alarm);
    setitimer(ITIMER_REAL, &often, NULL);
    EXPECT_FAILURE(!shm_subscription_wait(lossy, SHM_FOREVER), EINTR, "signal");
    setitimer(ITIMER_REAL, &never, NULL);
    for (n = 0; n < 5; n++)
        EXPECT(shm_topic_publish(topic, value, SHM_FOREVER));
    patient = shm_subscribe(topic, SHM_SUBSCRIBE_WAIT | SHM_SUBSCRIBE_FROM_LAST);
    EXPECT(shm_topic_subscribers(topic) == 2 && shm_topic_publish(topic, value, 0));
    EXPECT_FAILURE(!shm_topic_publish(topic, value, 0), EAGAIN, "full");
    EXPECT_FAILURE(!shm_topic_wait_for_room(topic, 1000), ETIMEDOUT, "timed out");
    EXPECT(is_readable(fd, 60000));
    for (n = 0; n < 2; n++)
        EXPECT(shm_subscription_receive(lossy, 0) == value && shm_release(value));
    EXPECT_FAILURE(!shm_subscription_receive(lossy, 0), EAGAIN, "empty");
    EXPECT(shm_subscription_missed(lossy) == 4 && !is_readable(fd, 0) && shm_release(value));
    shm_unsubscribe(lossy);
    shm_unsubscribe(patient);
    shm_unsubscribe(NULL);
    EXPECT(shm_topic_destroy("topic"));
}

static void watches(void) {
    shm_queue *queue = shm_queue_find_or_create("queue", 1);
    shm_watch *watch = shm_queue_watch(queue);
    shm_offt block = shm_malloc(16);
    size_t length;
    EXPECT(!is_readable(shm_watch_fd(watch), 0) && shm_queue_wait_for_room(queue, 0));
    EXPECT_FAILURE(!shm_queue_wait(queue, 1000), ETIMEDOUT, "timed out");
    EXPECT(shm_queue_send(queue, block, 9, 0) && is_readable(shm_watch_fd(watch), 60000));
    EXPECT(shm_queue_wait(queue, 0) && shm_watch_receive(watch, &length) == block && length == 9);
    EXPECT_FAILURE(!shm_watch_receive(watch, NULL), EAGAIN, "empty");
    EXPECT(!is_readable(shm_watch_fd(watch), 0));
    shm_watch_close(watch);
    shm_free(block);
    EXPECT(shm_queue_destroy("queue"));
}

static void locks(void) {
    shm_mutex *mutex = (shm_mutex *)ptr_calloc(1, sizeof *mutex), outside;
    pid_t child;
    EXPECT_FAILURE(shm_mutex_lock(&outside, 0) == -1, EINVAL, "outside");
    EXPECT_FAILURE(!shm_mutex_unlock(mutex), EPERM, "not held");
    if ((child = fork()) == 0)
        _exit(shm_mutex_lock(mutex, SHM_FOREVER));
    EXPECT(succeeds(child) && shm_mutex_lock(mutex, SHM_FOREVER) == SHM_HOLDER_DIED);
    EXPECT_FAILURE(shm_mutex_lock(mutex, 0) == -1, EBUSY, "held");
    EXPECT_FAILURE(shm_mutex_lock(mutex, 1000) == -1, ETIMEDOUT, "timed out");
    EXPECT(shm_mutex_unlock(mutex) && shm_mutex_lock(mutex, 0) == 0 && shm_mutex_unlock(mutex));
    ptr_free(mutex);
}

static void guards(void) {
    void *word = ptr_calloc(1, sizeof(shm_offt));
    shm_offt block = shm_malloc_owned(MIB);
    uint64_t tagged = SHM_TAGGED_NEXT(0, block);
    EXPECT(SHM_TAGGED_OFFT(tagged) == block && SHM_TAGGED_NEXT(tagged, block) != tagged);
    EXPECT_FAILURE(!shm_protect(word), ENOENT, "no offset");
    EXPECT(shm_compare_and_link(word, SHM_NULL, block) && shm_protect(word) == block);
    EXPECT_FAILURE(!shm_compare_and_link(word, SHM_NULL, block), EAGAIN, "expected");
    EXPECT_FAILURE(!shm_release(block + 64), EPERM, "not held");
    EXPECT(shm_compare_and_retire(word, block, SHM_NULL) && shm_usable_size(block) == MIB);
    EXPECT(shm_unprotect(block) && shm_usable_size(block) == 0);
    EXPECT_FAILURE(!shm_unprotect(block), EPERM, "not held");
    EXPECT_FAILURE(!shm_retire(block), EINVAL, "already free");
    EXPECT(shm_retire(SHM_ADDR_TO_OFFT(word)));
}

int main(void) {
    shm_offt value;
    shm_cell *cell;
    EXPECT_FAILURE(!shm_shared_alloc(1), EINVAL, "shm_init");
    EXPECT(shm_init(NULL, NULL));
    EXPECT_FAILURE(!shm_shared_alloc(~(size_t)0), ENOMEM, "");
    values(0);
    values(100);
    values(MIB);
    topics();
    watches();
    locks();
    guards();
    value = shm_cell_load(cell = shm_cell_find_or_create("rust"));
    EXPECT(shm_shared_size(value) == 4 && memcmp(SHM_OFFT_TO_ADDR(value), "ping", 4) == 0);
    memcpy(SHM_OFFT_TO_ADDR(value = shm_shared_alloc(4)), "pong", 4);
    EXPECT(shm_cell_store(cell, value));
    return 0;
}
