/* Allocation in regions, each with a method that parcels memory out and a discipline that obtains
 * it. Source compatible with AST vmalloc 20110808. Link with -lvmalloc; add -lvmalloc_malloc to
 * replace malloc too. Define VMFL to record the file and line of each call. */
#ifndef _VMALLOC_H
#define _VMALLOC_H 1

#include <malloc.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>

#define VMALLOC_VERSION 20110808L

#ifndef Void_t
#define Void_t void
#endif

/* Flags of a region. */
#define VM_TRUST 0
#define VM_TRACE 01    /* write each call to the vmtrace descriptor */
#define VM_DBCHECK 02  /* run vmdbcheck at each call */
#define VM_DBABORT 04  /* abort after reporting an error */
#define VM_SHARE 010   /* used by several threads or processes */
#define VM_MEMORYF 020 /* read only: the handle lies in the first segment */
#define VM_FLAGS 037

/* Its method, as vmset and vmstat report it. */
#define VM_MTBEST 0100
#define VM_MTPOOL 0200
#define VM_MTLAST 0400
#define VM_MTDEBUG 01000
#define VM_MTPROFILE 02000
#define VM_METHODS 03700

/* What vmresize may do. */
#define VM_RSCOPY 1 /* move the block, with its contents */
#define VM_RSMOVE 2 /* move the block */
#define VM_RSZERO 4 /* clear what is added */

/* Events for exceptf. */
#define VM_OPEN 1
#define VM_ENDOPEN 2
#define VM_CLOSE 3
#define VM_ENDCLOSE 4
#define VM_DISC 5
#define VM_NOMEM 6
#define VM_BADADDR (-1)

/* Operations of vmmvalue. */
#define VM_MMGET 0
#define VM_MMSET 1
#define VM_MMADD 2

#ifdef __cplusplus
extern "C" {
#endif

typedef struct _vmalloc_s Vmalloc_t;
typedef struct _vmdata_s Vmdata_t;
typedef struct _vmdisc_s Vmdisc_t;
typedef struct _vmethod_s Vmethod_t;
typedef struct _vmstat_s Vmstat_t;

typedef Void_t *(*Vmemory_f)(Vmalloc_t *, Void_t *, size_t, size_t, Vmdisc_t *);
typedef int (*Vmexcept_f)(Vmalloc_t *, int, Void_t *, Vmdisc_t *);
typedef int (*Vmwalk_f)(Vmalloc_t *, Void_t *, size_t, Vmdisc_t *, Void_t *);

struct _vmdisc_s {
    Vmemory_f memoryf;  /* gets, resizes and releases segments */
    Vmexcept_f exceptf; /* hears of events; may be null */
    size_t round;       /* segment sizes are multiples of this, or of 4096 for 0 */
    size_t size;        /* not used by the library */
};

struct _vmethod_s {
    int meth; /* a VM_MT flag */
};

/* The start of a handle, for reading only. */
struct _vmalloc_s {
    Vmethod_t meth;
    Vmdisc_t *disc;
    Vmdata_t *data;
};

struct _vmstat_s {
    int n_busy, n_free;    /* blocks */
    size_t s_busy, s_free; /* their total size */
    size_t m_busy, m_free; /* the largest */
    int n_seg;             /* segments */
    size_t extent;         /* their total size */
    int n_region;          /* 1 in the statistics of malloc */
    int n_open, n_lock, n_probe; /* always 0 */
    int mode;              /* flags and method */
};

extern Vmethod_t *Vmbest, *Vmlast, *Vmpool, *Vmdebug, *Vmprofile;
extern Vmdisc_t *Vmdcsystem, *Vmdcsbrk, *Vmdcheap;
extern Vmalloc_t *Vmheap;
extern Vmalloc_t *Vmregion; /* where the replacement malloc allocates */

/* Regions. Failure is NULL or -1, here and below. */
Vmalloc_t *vmopen(Vmdisc_t *disc, Vmethod_t *meth, int flags);
int vmclose(Vmalloc_t *vm);
int vmclear(Vmalloc_t *vm);
int vmcompact(Vmalloc_t *vm);
int vmset(Vmalloc_t *vm, int flags, int on);
Vmdisc_t *vmdisc(Vmalloc_t *vm, Vmdisc_t *disc);

/* Shared regions: in the file for a negative project, or else in System V memory. */
Vmalloc_t *vmmopen(const char *file, int project, ssize_t size);
Void_t *vmmvalue(Vmalloc_t *vm, int key, Void_t *value, int op);
void vmmrelease(Vmalloc_t *vm, int remove_backing);
Void_t *vmmcleanup(Vmalloc_t *vm);
Void_t *vmmaddress(size_t size);

/* Blocks. */
Void_t *vmalloc(Vmalloc_t *vm, size_t size);
Void_t *vmalign(Vmalloc_t *vm, size_t size, size_t align);
Void_t *vmresize(Vmalloc_t *vm, Void_t *addr, size_t size, int type);
int vmfree(Vmalloc_t *vm, Void_t *addr);
char *vmstrdup(Vmalloc_t *vm, const char *text);
Void_t *vmgetmem(Vmalloc_t *vm, Void_t *addr, size_t size);

#define vmnewof(vm, addr, type, n, x)                                                                \
    ((type *)vmresize((vm), (addr), _vm_array_size((n), sizeof(type), (x)),                          \
                      VM_RSMOVE | VM_RSCOPY | VM_RSZERO))
#define vmoldof(vm, addr, type, n, x)                                                                \
    ((type *)vmresize((vm), (addr), _vm_array_size((n), sizeof(type), (x)), VM_RSMOVE))

/* Debugging, tracing and profiles. */
int vmdebug(int fd);
int vmdbcheck(Vmalloc_t *vm);
Void_t *vmdbwatch(Void_t *addr);
int vmtrace(int fd);
int vmtrbusy(Vmalloc_t *vm);
int vmprofile(Vmalloc_t *vm, int fd);

/* Information. */
int vmbusy(Vmalloc_t *vm);
Vmalloc_t *vmregion(Void_t *addr);
Void_t *vmsegment(Vmalloc_t *vm, Void_t *addr);
long vmaddr(Vmalloc_t *vm, Void_t *addr);
long vmsize(Vmalloc_t *vm, Void_t *addr);
int vmstat(Vmalloc_t *vm, Vmstat_t *statb);
Void_t *vmdata(Vmalloc_t *vm);

/* vmwalk(vm, walkf) works too, with a walkf that takes no handle. */
#if defined __cplusplus || (defined __STDC_VERSION__ && __STDC_VERSION__ >= 199901L)
int vmwalk(Vmalloc_t *vm, Vmwalk_f walkf, Void_t *handle);
#else
int vmwalk();
#endif

/* In libvmalloc_malloc, beside malloc and the rest of the standard family. */
int cfree(Void_t *addr);
int setregmax(int regmax);

/* For the macros of this file and for libvmalloc_malloc. */
size_t _vm_array_size(size_t n, size_t each, size_t extra);
Void_t *_vm_align_at(Vmalloc_t *vm, size_t size, size_t align, const char *file, int line);
Void_t *_vm_resize_at(Vmalloc_t *vm, Void_t *addr, size_t size, int type, const char *file, int line);
int _vm_release_at(Vmalloc_t *vm, Void_t *addr, const char *file, int line);
char *_vm_strdup_at(Vmalloc_t *vm, const char *text, const char *file, int line);
Void_t *_vm_malloc_at(size_t size, const char *file, int line);
Void_t *_vm_calloc_at(size_t n, size_t size, const char *file, int line);
Void_t *_vm_memalign_at(size_t align, size_t size, const char *file, int line);
Void_t *_vm_realloc_at(Void_t *addr, size_t size, const char *file, int line);
void _vm_free_at(Void_t *addr, const char *file, int line);
void _vm_start(void);
Void_t *_vm_malloc(size_t size);
Void_t *_vm_calloc(size_t n, size_t size);
Void_t *_vm_memalign(size_t align, size_t size);
Void_t *_vm_realloc(Void_t *addr, size_t size);
void _vm_free(Void_t *addr);
size_t _vm_usable_size(Void_t *addr);
int _vm_trim(void);
int _vm_mlockall(int flags);

#ifdef __cplusplus
}

extern "C++" inline int vmwalk(Vmalloc_t *vm, int (*walkf)(Vmalloc_t *, Void_t *, size_t, Vmdisc_t *)) {
    return vmwalk(vm, reinterpret_cast<Vmwalk_f>(reinterpret_cast<void (*)()>(walkf)), NULL);
}
#elif defined __STDC_VERSION__ && __STDC_VERSION__ >= 199901L
#define _VM_WALK(vm, walkf, handle, ...) (vmwalk)((vm), (Vmwalk_f)(void (*)(void))(walkf), (handle))
#define vmwalk(...) _VM_WALK(__VA_ARGS__, NULL, 0)
#endif

#ifdef VMFL
#define vmalloc(vm, size) _vm_align_at((vm), (size), 0, __FILE__, __LINE__)
#define vmalign(vm, size, align) _vm_align_at((vm), (size), (align), __FILE__, __LINE__)
#define vmresize(vm, addr, size, type) _vm_resize_at((vm), (addr), (size), (type), __FILE__, __LINE__)
#define vmfree(vm, addr) _vm_release_at((vm), (addr), __FILE__, __LINE__)
#define vmstrdup(vm, text) _vm_strdup_at((vm), (text), __FILE__, __LINE__)
#ifndef __cplusplus /* where they would break std::malloc */
#ifdef __GNUC__
/* A linker takes libvmalloc_malloc only for a program that still refers to malloc. */
static Void_t *(*const _vm_wants_malloc)(size_t) __attribute__((__used__)) = malloc;
#endif
#define malloc(size) _vm_malloc_at((size), __FILE__, __LINE__)
#define calloc(n, size) _vm_calloc_at((n), (size), __FILE__, __LINE__)
#define memalign(align, size) _vm_memalign_at((align), (size), __FILE__, __LINE__)
#define realloc(addr, size) _vm_realloc_at((addr), (size), __FILE__, __LINE__)
#define free(addr) _vm_free_at((addr), __FILE__, __LINE__)
#endif
#endif

#endif
