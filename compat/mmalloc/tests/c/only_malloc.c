/* A program whose malloc is mmalloc, on the NULL descriptor or on a region that its first call attaches. */
#include "../../../common/tests/check.h"
#include <fcntl.h>
#include <mmalloc.h>
#include <pthread.h>

static void *region(void) {
    static void *md;
    if (!md && getenv("REGION")) CHECK(md = mmalloc_attach(open(getenv("REGION"), O_RDWR | O_CREAT, 0600), NULL));
    return md;
}

void *malloc(size_t size) { return mmalloc(region(), size + !size); }
void *calloc(size_t count, size_t size) { return mcalloc(region(), count + !count, size + !size); }
void *realloc(void *block, size_t size) { return mrealloc(region(), block, size); }
void free(void *block) { mfree(region(), block); }

static void *stretch(void *text) {
    for (size_t size = 8; size <= 32 * MIB; size *= 2) CHECK(text = realloc(text, size));
    return text;
}

int main(void) {
    alarm(100);
    pthread_t thread;
    void *text;
    CHECK(pthread_create(&thread, NULL, stretch, strdup("hello")) == 0 && pthread_join(thread, &text) == 0);
    CHECK(!strcmp(text, "hello") && mmstats(region()).bytes_used >= 32 * MIB);
    free(text);
}
