#include <mmalloc.h>

#include "../facts.h"

DECLARED(mmalloc_attach, void *(int, void *));
DECLARED(mmalloc_detach, void *(void *));
DECLARED(mmalloc_findbase, void *(size_t));
DECLARED(mmalloc_errno, int (void *));
DECLARED(mmalloc_setkey, int (void *, int, void *));
DECLARED(mmalloc_getkey, void *(void *, int));
DECLARED(mmalloc, void *(void *, size_t));
DECLARED(mcalloc, void *(void *, size_t, size_t));
DECLARED(mmemalign, void *(void *, size_t, size_t));
DECLARED(mvalloc, void *(void *, size_t));
DECLARED(mrealloc, void *(void *, void *, size_t));
DECLARED(mfree, void (void *, void *));
DECLARED(mmcheck, int (void *, void (*) (void)));
DECLARED(mmcheckf, int (void *, void (*) (void), int));
DECLARED(mmstats, struct mstats (void *));
DECLARED(mmtrace, int (void));
LAYOUT(struct mstats, 40, 8);
FIELD(struct mstats, bytes_total, 0, size_t);
FIELD(struct mstats, chunks_used, 8, size_t);
FIELD(struct mstats, bytes_used, 16, size_t);
FIELD(struct mstats, chunks_free, 24, size_t);
FIELD(struct mstats, bytes_free, 32, size_t);
CONSTANT(MMALLOC_KEYS, int, 16);
