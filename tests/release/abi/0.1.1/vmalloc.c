#include <vmalloc.h>

#include "../facts.h"

DECLARED(vmopen, Vmalloc_t *(Vmdisc_t *, Vmethod_t *, int));
DECLARED(vmclose, int (Vmalloc_t *));
DECLARED(vmclear, int (Vmalloc_t *));
DECLARED(vmcompact, int (Vmalloc_t *));
DECLARED(vmset, int (Vmalloc_t *, int, int));
DECLARED(vmdisc, Vmdisc_t *(Vmalloc_t *, Vmdisc_t *));
DECLARED(vmmopen, Vmalloc_t *(const char *, int, ssize_t));
DECLARED(vmmvalue, void *(Vmalloc_t *, int, void *, int));
DECLARED(vmmrelease, void (Vmalloc_t *, int));
DECLARED(vmmcleanup, void *(Vmalloc_t *));
DECLARED(vmmaddress, void *(size_t));
DECLARED(vmalloc, void *(Vmalloc_t *, size_t));
DECLARED(vmalign, void *(Vmalloc_t *, size_t, size_t));
DECLARED(vmresize, void *(Vmalloc_t *, void *, size_t, int));
DECLARED(vmfree, int (Vmalloc_t *, void *));
DECLARED(vmstrdup, char *(Vmalloc_t *, const char *));
DECLARED(vmgetmem, void *(Vmalloc_t *, void *, size_t));
DECLARED(vmdebug, int (int));
DECLARED(vmdbcheck, int (Vmalloc_t *));
DECLARED(vmdbwatch, void *(void *));
DECLARED(vmtrace, int (int));
DECLARED(vmtrbusy, int (Vmalloc_t *));
DECLARED(vmprofile, int (Vmalloc_t *, int));
DECLARED(vmbusy, int (Vmalloc_t *));
DECLARED(vmregion, Vmalloc_t *(void *));
DECLARED(vmsegment, void *(Vmalloc_t *, void *));
DECLARED(vmaddr, long int (Vmalloc_t *, void *));
DECLARED(vmsize, long int (Vmalloc_t *, void *));
DECLARED(vmstat, int (Vmalloc_t *, Vmstat_t *));
DECLARED(vmdata, void *(Vmalloc_t *));
DECLARED(vmwalk, int (Vmalloc_t *, Vmwalk_f, void *));
DECLARED(cfree, int (void *));
DECLARED(setregmax, int (int));
DECLARED(_vm_array_size, size_t (size_t, size_t, size_t));
DECLARED(_vm_align_at, void *(Vmalloc_t *, size_t, size_t, const char *, int));
DECLARED(_vm_resize_at, void *(Vmalloc_t *, void *, size_t, int, const char *, int));
DECLARED(_vm_release_at, int (Vmalloc_t *, void *, const char *, int));
DECLARED(_vm_strdup_at, char *(Vmalloc_t *, const char *, const char *, int));
DECLARED(_vm_malloc_at, void *(size_t, const char *, int));
DECLARED(_vm_calloc_at, void *(size_t, size_t, const char *, int));
DECLARED(_vm_memalign_at, void *(size_t, size_t, const char *, int));
DECLARED(_vm_realloc_at, void *(void *, size_t, const char *, int));
DECLARED(_vm_free_at, void (void *, const char *, int));
DECLARED(_vm_start, void (void));
DECLARED(_vm_malloc, void *(size_t));
DECLARED(_vm_calloc, void *(size_t, size_t));
DECLARED(_vm_memalign, void *(size_t, size_t));
DECLARED(_vm_realloc, void *(void *, size_t));
DECLARED(_vm_free, void (void *));
DECLARED(_vm_usable_size, size_t (void *));
DECLARED(_vm_trim, int (void));
DECLARED(_vm_mlockall, int (int));
DECLARED(Vmalloc_t, struct _vmalloc_s);
DECLARED(Vmdata_t, struct _vmdata_s);
DECLARED(Vmdisc_t, struct _vmdisc_s);
DECLARED(Vmethod_t, struct _vmethod_s);
DECLARED(Vmstat_t, struct _vmstat_s);
DECLARED(Vmbest, Vmethod_t *);
DECLARED(Vmlast, Vmethod_t *);
DECLARED(Vmpool, Vmethod_t *);
DECLARED(Vmdebug, Vmethod_t *);
DECLARED(Vmprofile, Vmethod_t *);
DECLARED(Vmdcsystem, Vmdisc_t *);
DECLARED(Vmdcsbrk, Vmdisc_t *);
DECLARED(Vmdcheap, Vmdisc_t *);
DECLARED(Vmheap, Vmalloc_t *);
DECLARED(Vmregion, Vmalloc_t *);
DECLARED(Vmemory_f, void *(*)(Vmalloc_t *, void *, size_t, size_t, Vmdisc_t *));
DECLARED(Vmexcept_f, int (*)(Vmalloc_t *, int, void *, Vmdisc_t *));
DECLARED(Vmwalk_f, int (*)(Vmalloc_t *, void *, size_t, Vmdisc_t *, void *));
LAYOUT(struct _vmdisc_s, 32, 8);
FIELD(struct _vmdisc_s, memoryf, 0, Vmemory_f);
FIELD(struct _vmdisc_s, exceptf, 8, Vmexcept_f);
FIELD(struct _vmdisc_s, round, 16, size_t);
FIELD(struct _vmdisc_s, size, 24, size_t);
LAYOUT(struct _vmethod_s, 4, 4);
FIELD(struct _vmethod_s, meth, 0, int);
LAYOUT(struct _vmalloc_s, 24, 8);
FIELD(struct _vmalloc_s, meth, 0, Vmethod_t);
FIELD(struct _vmalloc_s, disc, 8, Vmdisc_t *);
FIELD(struct _vmalloc_s, data, 16, Vmdata_t *);
LAYOUT(struct _vmstat_s, 80, 8);
FIELD(struct _vmstat_s, n_busy, 0, int);
FIELD(struct _vmstat_s, n_free, 4, int);
FIELD(struct _vmstat_s, s_busy, 8, size_t);
FIELD(struct _vmstat_s, s_free, 16, size_t);
FIELD(struct _vmstat_s, m_busy, 24, size_t);
FIELD(struct _vmstat_s, m_free, 32, size_t);
FIELD(struct _vmstat_s, n_seg, 40, int);
FIELD(struct _vmstat_s, extent, 48, size_t);
FIELD(struct _vmstat_s, n_region, 56, int);
FIELD(struct _vmstat_s, n_open, 60, int);
FIELD(struct _vmstat_s, n_lock, 64, int);
FIELD(struct _vmstat_s, n_probe, 68, int);
FIELD(struct _vmstat_s, mode, 72, int);
CONSTANT(VMALLOC_VERSION, long, 20110808);
CONSTANT(VM_TRUST, int, 0);
CONSTANT(VM_TRACE, int, 1);
CONSTANT(VM_DBCHECK, int, 2);
CONSTANT(VM_DBABORT, int, 4);
CONSTANT(VM_SHARE, int, 8);
CONSTANT(VM_MEMORYF, int, 16);
CONSTANT(VM_FLAGS, int, 31);
CONSTANT(VM_MTBEST, int, 64);
CONSTANT(VM_MTPOOL, int, 128);
CONSTANT(VM_MTLAST, int, 256);
CONSTANT(VM_MTDEBUG, int, 512);
CONSTANT(VM_MTPROFILE, int, 1024);
CONSTANT(VM_METHODS, int, 1984);
CONSTANT(VM_RSCOPY, int, 1);
CONSTANT(VM_RSMOVE, int, 2);
CONSTANT(VM_RSZERO, int, 4);
CONSTANT(VM_OPEN, int, 1);
CONSTANT(VM_ENDOPEN, int, 2);
CONSTANT(VM_CLOSE, int, 3);
CONSTANT(VM_ENDCLOSE, int, 4);
CONSTANT(VM_DISC, int, 5);
CONSTANT(VM_NOMEM, int, 6);
CONSTANT(VM_BADADDR, int, -1);
CONSTANT(VM_MMGET, int, 0);
CONSTANT(VM_MMSET, int, 1);
CONSTANT(VM_MMADD, int, 2);
#ifndef vmnewof
#error "vmnewof was a macro"
#endif
#ifndef vmoldof
#error "vmoldof was a macro"
#endif
#ifndef vmwalk
#error "vmwalk was a macro"
#endif
