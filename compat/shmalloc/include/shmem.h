/* The symmetric heap, and the part of SHMEM around it, for the processes of one machine.
 *
 *     cc program.c $(pkg-config --cflags --libs shmalloc)
 *     shm-alloc run -n 4 ./a.out
 *
 * Each process is a processing element (PE). Blocks of the symmetric heap and the executable's
 * globals and statics are symmetric: with the address of its own, a PE reaches that of any other. */
#ifndef SHMALLOC_SHMEM_H
#define SHMALLOC_SHMEM_H

#include <stddef.h>
#include <stdint.h>

/* Some types are long long, which C89 and C++98 have as an extension. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wlong-long"

#ifdef __cplusplus
extern "C" {
#endif

/* ---- The job ---- */

/* Joins the job. Call it before other threads are at work. Further calls do nothing. */
void shmem_init(void);
void start_pes(int ignored);
/* Waits until all PEs finalize. Exiting with status 0 does the same. */
void shmem_finalize(void);
/* Ends all PEs, and the job with this status. */
void shmem_global_exit(int status) __attribute__((__noreturn__));

int shmem_my_pe(void);
int _my_pe(void);
int shmem_n_pes(void);
int _num_pes(void);

/* Wait for all PEs. Every earlier put is visible afterwards. */
void shmem_barrier_all(void);
void shmem_sync_all(void);
/* Order the caller's earlier puts before its later ones. */
void shmem_quiet(void);
void shmem_fence(void);

int shmem_pe_accessible(int pe);
int shmem_addr_accessible(const void *address, int pe);
/* A pointer to pe's counterpart of a symmetric address, or NULL. */
void *shmem_ptr(const void *address, int pe);

/* ---- The symmetric heap ----
 *
 * All PEs make the same call, and get the same address or the same failure. A call that is asked
 * for 0 bytes, or to free NULL, has no barrier. */

/* The result of the last of these calls:
 *    0  success              -3  not in the heap             -10  the PEs' calls differ
 *   -1  size 0               -4  already free                -11  shmemalign failed
 *   -2  out of memory        -5  not the start of a block    -12  shrealloc failed */
extern long malloc_error;

void *shmalloc(size_t size);
/* The alignment is a power of two. */
void *shmemalign(size_t alignment, size_t size);
/* NULL allocates, and size 0 frees. A failure leaves the block as it was. */
void *shrealloc(void *block, size_t size);
void shfree(void *block);

void *shmem_malloc(size_t size);
void *shmem_malloc_with_hints(size_t size, long hints);
void *shmem_calloc(size_t count, size_t size);
void *shmem_align(size_t alignment, size_t size);
void *shmem_realloc(void *block, size_t size);
void shmem_free(void *block);

/* Hints, which change nothing here. */
#define SHMEM_MALLOC_ATOMICS_REMOTE (1L << 0)
#define SHMEM_MALLOC_SIGNAL_REMOTE (1L << 1)

/* Not collective. 0 if the heap is sound. On stderr, level 0 names the first fault and a higher one
 * also lists the blocks; a negative level prints nothing. */
int shmalloc_check(int level);
/* Not collective. Prints totals on stdout. Level 1 adds a map of the blocks, level 2 a list. */
void shmalloc_stats(int level);

/* ---- Types ----
 *
 * The lists call X(name, type, argument). The first of each pair holds the types that are distinct
 * in C, the second their aliases. */

#define SHMALLOC_INTEGERS_(X, a)                                                                  \
    X(int, int, a) X(long, long, a) X(longlong, long long, a) X(uint, unsigned int, a)            \
    X(ulong, unsigned long, a) X(ulonglong, unsigned long long, a)
#define SHMALLOC_INTEGER_ALIASES_(X, a)                                                           \
    X(int32, int32_t, a) X(int64, int64_t, a) X(uint32, uint32_t, a) X(uint64, uint64_t, a)       \
    X(size, size_t, a) X(ptrdiff, ptrdiff_t, a)

#define SHMALLOC_FLAGS_(X, a) X(short, short, a) X(ushort, unsigned short, a) SHMALLOC_INTEGERS_(X, a)

#define SHMALLOC_SCALARS_(X, a)                                                                   \
    X(float, float, a) X(double, double, a) X(char, char, a) X(schar, signed char, a)             \
    X(uchar, unsigned char, a) SHMALLOC_FLAGS_(X, a)
#define SHMALLOC_SCALAR_ALIASES_(X, a)                                                            \
    X(int8, int8_t, a) X(int16, int16_t, a) X(uint8, uint8_t, a) X(uint16, uint16_t, a)           \
    SHMALLOC_INTEGER_ALIASES_(X, a)

#define SHMALLOC_ELEMENTS_(X, a) X(longdouble, long double, a) SHMALLOC_SCALARS_(X, a)

/* ---- Put and get ----
 *
 * Typed: shmem_double_put, shmem_int_iget, shmem_long_p. Sized: shmem_put64, shmem_iget32. In
 * bytes: shmem_putmem, shmem_getmem. Counts and strides are in elements. Every form, _nbi too, is
 * complete when it returns. A bad PE or a remote address that is not symmetric ends the job. */

#define SHMALLOC_CONTIGUOUS_(put, get, T)                                                         \
    void put(T *to, const T *from, size_t count, int pe);                                         \
    void get(T *to, const T *from, size_t count, int pe);                                         \
    void put##_nbi(T *to, const T *from, size_t count, int pe);                                   \
    void get##_nbi(T *to, const T *from, size_t count, int pe);
#define SHMALLOC_STRIDED_(f, T)                                                                   \
    void f(T *to, const T *from, ptrdiff_t to_stride, ptrdiff_t from_stride, size_t count, int pe);
#define SHMALLOC_TYPED_(name, T, a)                                                               \
    SHMALLOC_CONTIGUOUS_(shmem_##name##_put, shmem_##name##_get, T)                               \
    SHMALLOC_STRIDED_(shmem_##name##_iput, T) SHMALLOC_STRIDED_(shmem_##name##_iget, T)
#define SHMALLOC_SIZED_(bits)                                                                     \
    SHMALLOC_CONTIGUOUS_(shmem_put##bits, shmem_get##bits, void)                                  \
    SHMALLOC_STRIDED_(shmem_iput##bits, void) SHMALLOC_STRIDED_(shmem_iget##bits, void)
#define SHMALLOC_SINGLE_(name, T, a)                                                              \
    void shmem_##name##_p(T *to, T value, int pe);                                                \
    T shmem_##name##_g(const T *from, int pe);

SHMALLOC_ELEMENTS_(SHMALLOC_TYPED_, _)
SHMALLOC_SCALAR_ALIASES_(SHMALLOC_TYPED_, _)
SHMALLOC_SCALARS_(SHMALLOC_SINGLE_, _)
SHMALLOC_SCALAR_ALIASES_(SHMALLOC_SINGLE_, _)
SHMALLOC_SIZED_(8)
SHMALLOC_SIZED_(16)
SHMALLOC_SIZED_(32)
SHMALLOC_SIZED_(64)
SHMALLOC_SIZED_(128)
SHMALLOC_CONTIGUOUS_(shmem_putmem, shmem_getmem, void)

static __inline__ void shmem_longdouble_p(long double *to, long double value, int pe) {
    shmem_longdouble_put(to, &value, 1, pe);
}

static __inline__ long double shmem_longdouble_g(const long double *from, int pe) {
    long double value;
    shmem_longdouble_get(&value, from, 1, pe);
    return value;
}

/* ---- Waiting for a variable of one's own: shmem_long_wait_until, shmem_int_test ---- */

#define SHMEM_CMP_EQ 0
#define SHMEM_CMP_NE 1
#define SHMEM_CMP_GT 2
#define SHMEM_CMP_LE 3
#define SHMEM_CMP_LT 4
#define SHMEM_CMP_GE 5
#define _SHMEM_CMP_EQ SHMEM_CMP_EQ
#define _SHMEM_CMP_NE SHMEM_CMP_NE
#define _SHMEM_CMP_GT SHMEM_CMP_GT
#define _SHMEM_CMP_LE SHMEM_CMP_LE
#define _SHMEM_CMP_LT SHMEM_CMP_LT
#define _SHMEM_CMP_GE SHMEM_CMP_GE

/* _wait returns once the variable differs from the value. */
#define SHMALLOC_WAITS_(name, T, a)                                                               \
    void shmem_##name##_wait_until(volatile T *variable, int comparison, T value);                \
    void shmem_##name##_wait(volatile T *variable, T value);                                      \
    int shmem_##name##_test(volatile T *variable, int comparison, T value);

SHMALLOC_FLAGS_(SHMALLOC_WAITS_, _)
SHMALLOC_INTEGER_ALIASES_(SHMALLOC_WAITS_, _)

/* ---- Atomic operations: shmem_int_atomic_fetch_add or, as SGI calls it, shmem_int_fadd ----
 *
 * Those with a result return the old value. */

#define SHMALLOC_ATOMICS_(name, T, a)                                                             \
    T shmem_##name##_atomic_fetch(const T *at, int pe);                                           \
    T shmem_##name##_fetch(const T *at, int pe);                                                  \
    void shmem_##name##_atomic_set(T *at, T value, int pe);                                       \
    void shmem_##name##_set(T *at, T value, int pe);                                              \
    T shmem_##name##_atomic_swap(T *at, T value, int pe);                                         \
    T shmem_##name##_swap(T *at, T value, int pe);                                                \
    T shmem_##name##_atomic_compare_swap(T *at, T expected, T value, int pe);                     \
    T shmem_##name##_cswap(T *at, T expected, T value, int pe);                                   \
    T shmem_##name##_atomic_fetch_add(T *at, T value, int pe);                                    \
    T shmem_##name##_fadd(T *at, T value, int pe);                                                \
    T shmem_##name##_atomic_fetch_inc(T *at, int pe);                                             \
    T shmem_##name##_finc(T *at, int pe);                                                         \
    void shmem_##name##_atomic_add(T *at, T value, int pe);                                       \
    void shmem_##name##_add(T *at, T value, int pe);                                              \
    void shmem_##name##_atomic_inc(T *at, int pe);                                                \
    void shmem_##name##_inc(T *at, int pe);

SHMALLOC_INTEGERS_(SHMALLOC_ATOMICS_, _)
SHMALLOC_INTEGER_ALIASES_(SHMALLOC_ATOMICS_, _)

#ifdef __cplusplus
}
#endif

/* ---- Generic forms: shmem_put, shmem_p, shmem_wait_until, shmem_atomic_add ----
 *
 * They are overloads in C++ and macros in C11. In older C, SGI's untyped names take longs. */

#if defined(__cplusplus)

#define SHMALLOC_OVERLOAD_(R, name, f, parameters, arguments)                                     \
    inline R shmem##f parameters { return shmem_##name##f arguments; }
#define SHMALLOC_COPY_(name, T, f)                                                                \
    SHMALLOC_OVERLOAD_(void, name, f, (T *to, const T *from, size_t n, int pe), (to, from, n, pe))
#define SHMALLOC_STRIDE_(name, T, f)                                                              \
    SHMALLOC_OVERLOAD_(void, name, f, (T *to, const T *from, ptrdiff_t t, ptrdiff_t s, size_t n, int pe), \
                       (to, from, t, s, n, pe))
#define SHMALLOC_LOAD_(name, T, f) SHMALLOC_OVERLOAD_(T, name, f, (const T *at, int pe), (at, pe))
#define SHMALLOC_STORE_(name, T, f) SHMALLOC_OVERLOAD_(void, name, f, (T *at, T v, int pe), (at, v, pe))
#define SHMALLOC_UPDATE_(name, T, f) SHMALLOC_OVERLOAD_(T, name, f, (T *at, T v, int pe), (at, v, pe))
#define SHMALLOC_FLAG_OVERLOADS_(name, T, a)                                                      \
    SHMALLOC_OVERLOAD_(void, name, _wait, (volatile T *at, T v), (at, v))                         \
    SHMALLOC_OVERLOAD_(void, name, _wait_until, (volatile T *at, int c, T v), (at, c, v))         \
    SHMALLOC_OVERLOAD_(int, name, _test, (volatile T *at, int c, T v), (at, c, v))
#define SHMALLOC_INTEGER_OVERLOADS_(name, T, a)                                                   \
    SHMALLOC_OVERLOAD_(T, name, _atomic_compare_swap, (T *at, T e, T v, int pe), (at, e, v, pe))  \
    SHMALLOC_OVERLOAD_(T, name, _atomic_fetch_inc, (T *at, int pe), (at, pe))                     \
    SHMALLOC_OVERLOAD_(void, name, _atomic_inc, (T *at, int pe), (at, pe))

extern "C++" {
SHMALLOC_ELEMENTS_(SHMALLOC_COPY_, _put)
SHMALLOC_ELEMENTS_(SHMALLOC_COPY_, _get)
SHMALLOC_ELEMENTS_(SHMALLOC_COPY_, _put_nbi)
SHMALLOC_ELEMENTS_(SHMALLOC_COPY_, _get_nbi)
SHMALLOC_ELEMENTS_(SHMALLOC_STRIDE_, _iput)
SHMALLOC_ELEMENTS_(SHMALLOC_STRIDE_, _iget)
SHMALLOC_ELEMENTS_(SHMALLOC_STORE_, _p)
SHMALLOC_ELEMENTS_(SHMALLOC_LOAD_, _g)
SHMALLOC_FLAGS_(SHMALLOC_FLAG_OVERLOADS_, _)
SHMALLOC_INTEGERS_(SHMALLOC_LOAD_, _atomic_fetch)
SHMALLOC_INTEGERS_(SHMALLOC_STORE_, _atomic_set)
SHMALLOC_INTEGERS_(SHMALLOC_STORE_, _atomic_add)
SHMALLOC_INTEGERS_(SHMALLOC_UPDATE_, _swap)
SHMALLOC_INTEGERS_(SHMALLOC_UPDATE_, _atomic_swap)
SHMALLOC_INTEGERS_(SHMALLOC_UPDATE_, _atomic_fetch_add)
SHMALLOC_INTEGERS_(SHMALLOC_INTEGER_OVERLOADS_, _)
}

#elif defined(__STDC_VERSION__) && __STDC_VERSION__ >= 201112L

#define SHMALLOC_CASE_(name, T, f) , T: shmem_##name##f
#define SHMALLOC_GENERIC_(types, f, at, ...) _Generic(*(at) types(SHMALLOC_CASE_, f))(at, __VA_ARGS__)

#define shmem_put(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _put, __VA_ARGS__)
#define shmem_get(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _get, __VA_ARGS__)
#define shmem_put_nbi(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _put_nbi, __VA_ARGS__)
#define shmem_get_nbi(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _get_nbi, __VA_ARGS__)
#define shmem_iput(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _iput, __VA_ARGS__)
#define shmem_iget(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _iget, __VA_ARGS__)
#define shmem_p(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _p, __VA_ARGS__)
#define shmem_g(...) SHMALLOC_GENERIC_(SHMALLOC_ELEMENTS_, _g, __VA_ARGS__)
#define shmem_wait(...) SHMALLOC_GENERIC_(SHMALLOC_FLAGS_, _wait, __VA_ARGS__)
#define shmem_wait_until(...) SHMALLOC_GENERIC_(SHMALLOC_FLAGS_, _wait_until, __VA_ARGS__)
#define shmem_test(...) SHMALLOC_GENERIC_(SHMALLOC_FLAGS_, _test, __VA_ARGS__)
#define shmem_swap(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _swap, __VA_ARGS__)
#define shmem_atomic_fetch(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_fetch, __VA_ARGS__)
#define shmem_atomic_set(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_set, __VA_ARGS__)
#define shmem_atomic_swap(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_swap, __VA_ARGS__)
#define shmem_atomic_compare_swap(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_compare_swap, __VA_ARGS__)
#define shmem_atomic_fetch_add(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_fetch_add, __VA_ARGS__)
#define shmem_atomic_fetch_inc(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_fetch_inc, __VA_ARGS__)
#define shmem_atomic_add(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_add, __VA_ARGS__)
#define shmem_atomic_inc(...) SHMALLOC_GENERIC_(SHMALLOC_INTEGERS_, _atomic_inc, __VA_ARGS__)

#else

#define shmem_put shmem_long_put
#define shmem_get shmem_long_get
#define shmem_iput shmem_long_iput
#define shmem_iget shmem_long_iget
#define shmem_wait shmem_long_wait
#define shmem_wait_until shmem_long_wait_until
#define shmem_swap shmem_long_swap

#endif

#pragma GCC diagnostic pop

#endif
