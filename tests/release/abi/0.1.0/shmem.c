#include <shmem.h>

#include "../facts.h"

DECLARED(shmem_init, void (void));
DECLARED(start_pes, void (int));
DECLARED(shmem_finalize, void (void));
DECLARED(shmem_global_exit, void (int));
DECLARED(shmem_my_pe, int (void));
DECLARED(_my_pe, int (void));
DECLARED(shmem_n_pes, int (void));
DECLARED(_num_pes, int (void));
DECLARED(shmem_barrier_all, void (void));
DECLARED(shmem_sync_all, void (void));
DECLARED(shmem_quiet, void (void));
DECLARED(shmem_fence, void (void));
DECLARED(shmem_pe_accessible, int (int));
DECLARED(shmem_addr_accessible, int (const void *, int));
DECLARED(shmem_ptr, void *(const void *, int));
DECLARED(shmalloc, void *(size_t));
DECLARED(shmemalign, void *(size_t, size_t));
DECLARED(shrealloc, void *(void *, size_t));
DECLARED(shfree, void (void *));
DECLARED(shmem_malloc, void *(size_t));
DECLARED(shmem_malloc_with_hints, void *(size_t, long int));
DECLARED(shmem_calloc, void *(size_t, size_t));
DECLARED(shmem_align, void *(size_t, size_t));
DECLARED(shmem_realloc, void *(void *, size_t));
DECLARED(shmem_free, void (void *));
DECLARED(shmalloc_check, int (int));
DECLARED(shmalloc_stats, void (int));
DECLARED(shmem_longdouble_put, void (long double *, const long double *, size_t, int));
DECLARED(shmem_longdouble_get, void (long double *, const long double *, size_t, int));
DECLARED(shmem_longdouble_put_nbi, void (long double *, const long double *, size_t, int));
DECLARED(shmem_longdouble_get_nbi, void (long double *, const long double *, size_t, int));
DECLARED(shmem_longdouble_iput, void (long double *, const long double *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_longdouble_iget, void (long double *, const long double *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_float_put, void (float *, const float *, size_t, int));
DECLARED(shmem_float_get, void (float *, const float *, size_t, int));
DECLARED(shmem_float_put_nbi, void (float *, const float *, size_t, int));
DECLARED(shmem_float_get_nbi, void (float *, const float *, size_t, int));
DECLARED(shmem_float_iput, void (float *, const float *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_float_iget, void (float *, const float *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_double_put, void (double *, const double *, size_t, int));
DECLARED(shmem_double_get, void (double *, const double *, size_t, int));
DECLARED(shmem_double_put_nbi, void (double *, const double *, size_t, int));
DECLARED(shmem_double_get_nbi, void (double *, const double *, size_t, int));
DECLARED(shmem_double_iput, void (double *, const double *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_double_iget, void (double *, const double *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_char_put, void (char *, const char *, size_t, int));
DECLARED(shmem_char_get, void (char *, const char *, size_t, int));
DECLARED(shmem_char_put_nbi, void (char *, const char *, size_t, int));
DECLARED(shmem_char_get_nbi, void (char *, const char *, size_t, int));
DECLARED(shmem_char_iput, void (char *, const char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_char_iget, void (char *, const char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_schar_put, void (signed char *, const signed char *, size_t, int));
DECLARED(shmem_schar_get, void (signed char *, const signed char *, size_t, int));
DECLARED(shmem_schar_put_nbi, void (signed char *, const signed char *, size_t, int));
DECLARED(shmem_schar_get_nbi, void (signed char *, const signed char *, size_t, int));
DECLARED(shmem_schar_iput, void (signed char *, const signed char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_schar_iget, void (signed char *, const signed char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uchar_put, void (unsigned char *, const unsigned char *, size_t, int));
DECLARED(shmem_uchar_get, void (unsigned char *, const unsigned char *, size_t, int));
DECLARED(shmem_uchar_put_nbi, void (unsigned char *, const unsigned char *, size_t, int));
DECLARED(shmem_uchar_get_nbi, void (unsigned char *, const unsigned char *, size_t, int));
DECLARED(shmem_uchar_iput, void (unsigned char *, const unsigned char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uchar_iget, void (unsigned char *, const unsigned char *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_short_put, void (short int *, const short int *, size_t, int));
DECLARED(shmem_short_get, void (short int *, const short int *, size_t, int));
DECLARED(shmem_short_put_nbi, void (short int *, const short int *, size_t, int));
DECLARED(shmem_short_get_nbi, void (short int *, const short int *, size_t, int));
DECLARED(shmem_short_iput, void (short int *, const short int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_short_iget, void (short int *, const short int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ushort_put, void (short unsigned int *, const short unsigned int *, size_t, int));
DECLARED(shmem_ushort_get, void (short unsigned int *, const short unsigned int *, size_t, int));
DECLARED(shmem_ushort_put_nbi, void (short unsigned int *, const short unsigned int *, size_t, int));
DECLARED(shmem_ushort_get_nbi, void (short unsigned int *, const short unsigned int *, size_t, int));
DECLARED(shmem_ushort_iput, void (short unsigned int *, const short unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ushort_iget, void (short unsigned int *, const short unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int_put, void (int *, const int *, size_t, int));
DECLARED(shmem_int_get, void (int *, const int *, size_t, int));
DECLARED(shmem_int_put_nbi, void (int *, const int *, size_t, int));
DECLARED(shmem_int_get_nbi, void (int *, const int *, size_t, int));
DECLARED(shmem_int_iput, void (int *, const int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int_iget, void (int *, const int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_long_put, void (long int *, const long int *, size_t, int));
DECLARED(shmem_long_get, void (long int *, const long int *, size_t, int));
DECLARED(shmem_long_put_nbi, void (long int *, const long int *, size_t, int));
DECLARED(shmem_long_get_nbi, void (long int *, const long int *, size_t, int));
DECLARED(shmem_long_iput, void (long int *, const long int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_long_iget, void (long int *, const long int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_longlong_put, void (long long int *, const long long int *, size_t, int));
DECLARED(shmem_longlong_get, void (long long int *, const long long int *, size_t, int));
DECLARED(shmem_longlong_put_nbi, void (long long int *, const long long int *, size_t, int));
DECLARED(shmem_longlong_get_nbi, void (long long int *, const long long int *, size_t, int));
DECLARED(shmem_longlong_iput, void (long long int *, const long long int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_longlong_iget, void (long long int *, const long long int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint_put, void (unsigned int *, const unsigned int *, size_t, int));
DECLARED(shmem_uint_get, void (unsigned int *, const unsigned int *, size_t, int));
DECLARED(shmem_uint_put_nbi, void (unsigned int *, const unsigned int *, size_t, int));
DECLARED(shmem_uint_get_nbi, void (unsigned int *, const unsigned int *, size_t, int));
DECLARED(shmem_uint_iput, void (unsigned int *, const unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint_iget, void (unsigned int *, const unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ulong_put, void (long unsigned int *, const long unsigned int *, size_t, int));
DECLARED(shmem_ulong_get, void (long unsigned int *, const long unsigned int *, size_t, int));
DECLARED(shmem_ulong_put_nbi, void (long unsigned int *, const long unsigned int *, size_t, int));
DECLARED(shmem_ulong_get_nbi, void (long unsigned int *, const long unsigned int *, size_t, int));
DECLARED(shmem_ulong_iput, void (long unsigned int *, const long unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ulong_iget, void (long unsigned int *, const long unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ulonglong_put, void (long long unsigned int *, const long long unsigned int *, size_t, int));
DECLARED(shmem_ulonglong_get, void (long long unsigned int *, const long long unsigned int *, size_t, int));
DECLARED(shmem_ulonglong_put_nbi, void (long long unsigned int *, const long long unsigned int *, size_t, int));
DECLARED(shmem_ulonglong_get_nbi, void (long long unsigned int *, const long long unsigned int *, size_t, int));
DECLARED(shmem_ulonglong_iput, void (long long unsigned int *, const long long unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ulonglong_iget, void (long long unsigned int *, const long long unsigned int *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int8_put, void (int8_t *, const int8_t *, size_t, int));
DECLARED(shmem_int8_get, void (int8_t *, const int8_t *, size_t, int));
DECLARED(shmem_int8_put_nbi, void (int8_t *, const int8_t *, size_t, int));
DECLARED(shmem_int8_get_nbi, void (int8_t *, const int8_t *, size_t, int));
DECLARED(shmem_int8_iput, void (int8_t *, const int8_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int8_iget, void (int8_t *, const int8_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int16_put, void (int16_t *, const int16_t *, size_t, int));
DECLARED(shmem_int16_get, void (int16_t *, const int16_t *, size_t, int));
DECLARED(shmem_int16_put_nbi, void (int16_t *, const int16_t *, size_t, int));
DECLARED(shmem_int16_get_nbi, void (int16_t *, const int16_t *, size_t, int));
DECLARED(shmem_int16_iput, void (int16_t *, const int16_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int16_iget, void (int16_t *, const int16_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint8_put, void (uint8_t *, const uint8_t *, size_t, int));
DECLARED(shmem_uint8_get, void (uint8_t *, const uint8_t *, size_t, int));
DECLARED(shmem_uint8_put_nbi, void (uint8_t *, const uint8_t *, size_t, int));
DECLARED(shmem_uint8_get_nbi, void (uint8_t *, const uint8_t *, size_t, int));
DECLARED(shmem_uint8_iput, void (uint8_t *, const uint8_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint8_iget, void (uint8_t *, const uint8_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint16_put, void (uint16_t *, const uint16_t *, size_t, int));
DECLARED(shmem_uint16_get, void (uint16_t *, const uint16_t *, size_t, int));
DECLARED(shmem_uint16_put_nbi, void (uint16_t *, const uint16_t *, size_t, int));
DECLARED(shmem_uint16_get_nbi, void (uint16_t *, const uint16_t *, size_t, int));
DECLARED(shmem_uint16_iput, void (uint16_t *, const uint16_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint16_iget, void (uint16_t *, const uint16_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int32_put, void (int32_t *, const int32_t *, size_t, int));
DECLARED(shmem_int32_get, void (int32_t *, const int32_t *, size_t, int));
DECLARED(shmem_int32_put_nbi, void (int32_t *, const int32_t *, size_t, int));
DECLARED(shmem_int32_get_nbi, void (int32_t *, const int32_t *, size_t, int));
DECLARED(shmem_int32_iput, void (int32_t *, const int32_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int32_iget, void (int32_t *, const int32_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int64_put, void (int64_t *, const int64_t *, size_t, int));
DECLARED(shmem_int64_get, void (int64_t *, const int64_t *, size_t, int));
DECLARED(shmem_int64_put_nbi, void (int64_t *, const int64_t *, size_t, int));
DECLARED(shmem_int64_get_nbi, void (int64_t *, const int64_t *, size_t, int));
DECLARED(shmem_int64_iput, void (int64_t *, const int64_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_int64_iget, void (int64_t *, const int64_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint32_put, void (uint32_t *, const uint32_t *, size_t, int));
DECLARED(shmem_uint32_get, void (uint32_t *, const uint32_t *, size_t, int));
DECLARED(shmem_uint32_put_nbi, void (uint32_t *, const uint32_t *, size_t, int));
DECLARED(shmem_uint32_get_nbi, void (uint32_t *, const uint32_t *, size_t, int));
DECLARED(shmem_uint32_iput, void (uint32_t *, const uint32_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint32_iget, void (uint32_t *, const uint32_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint64_put, void (uint64_t *, const uint64_t *, size_t, int));
DECLARED(shmem_uint64_get, void (uint64_t *, const uint64_t *, size_t, int));
DECLARED(shmem_uint64_put_nbi, void (uint64_t *, const uint64_t *, size_t, int));
DECLARED(shmem_uint64_get_nbi, void (uint64_t *, const uint64_t *, size_t, int));
DECLARED(shmem_uint64_iput, void (uint64_t *, const uint64_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_uint64_iget, void (uint64_t *, const uint64_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_size_put, void (size_t *, const size_t *, size_t, int));
DECLARED(shmem_size_get, void (size_t *, const size_t *, size_t, int));
DECLARED(shmem_size_put_nbi, void (size_t *, const size_t *, size_t, int));
DECLARED(shmem_size_get_nbi, void (size_t *, const size_t *, size_t, int));
DECLARED(shmem_size_iput, void (size_t *, const size_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_size_iget, void (size_t *, const size_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ptrdiff_put, void (ptrdiff_t *, const ptrdiff_t *, size_t, int));
DECLARED(shmem_ptrdiff_get, void (ptrdiff_t *, const ptrdiff_t *, size_t, int));
DECLARED(shmem_ptrdiff_put_nbi, void (ptrdiff_t *, const ptrdiff_t *, size_t, int));
DECLARED(shmem_ptrdiff_get_nbi, void (ptrdiff_t *, const ptrdiff_t *, size_t, int));
DECLARED(shmem_ptrdiff_iput, void (ptrdiff_t *, const ptrdiff_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_ptrdiff_iget, void (ptrdiff_t *, const ptrdiff_t *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_float_p, void (float *, float, int));
DECLARED(shmem_float_g, float (const float *, int));
DECLARED(shmem_double_p, void (double *, double, int));
DECLARED(shmem_double_g, double (const double *, int));
DECLARED(shmem_char_p, void (char *, char, int));
DECLARED(shmem_char_g, char (const char *, int));
DECLARED(shmem_schar_p, void (signed char *, signed char, int));
DECLARED(shmem_schar_g, signed char (const signed char *, int));
DECLARED(shmem_uchar_p, void (unsigned char *, unsigned char, int));
DECLARED(shmem_uchar_g, unsigned char (const unsigned char *, int));
DECLARED(shmem_short_p, void (short int *, short int, int));
DECLARED(shmem_short_g, short int (const short int *, int));
DECLARED(shmem_ushort_p, void (short unsigned int *, short unsigned int, int));
DECLARED(shmem_ushort_g, short unsigned int (const short unsigned int *, int));
DECLARED(shmem_int_p, void (int *, int, int));
DECLARED(shmem_int_g, int (const int *, int));
DECLARED(shmem_long_p, void (long int *, long int, int));
DECLARED(shmem_long_g, long int (const long int *, int));
DECLARED(shmem_longlong_p, void (long long int *, long long int, int));
DECLARED(shmem_longlong_g, long long int (const long long int *, int));
DECLARED(shmem_uint_p, void (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_g, unsigned int (const unsigned int *, int));
DECLARED(shmem_ulong_p, void (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_g, long unsigned int (const long unsigned int *, int));
DECLARED(shmem_ulonglong_p, void (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_g, long long unsigned int (const long long unsigned int *, int));
DECLARED(shmem_int8_p, void (int8_t *, int8_t, int));
DECLARED(shmem_int8_g, int8_t (const int8_t *, int));
DECLARED(shmem_int16_p, void (int16_t *, int16_t, int));
DECLARED(shmem_int16_g, int16_t (const int16_t *, int));
DECLARED(shmem_uint8_p, void (uint8_t *, uint8_t, int));
DECLARED(shmem_uint8_g, uint8_t (const uint8_t *, int));
DECLARED(shmem_uint16_p, void (uint16_t *, uint16_t, int));
DECLARED(shmem_uint16_g, uint16_t (const uint16_t *, int));
DECLARED(shmem_int32_p, void (int32_t *, int32_t, int));
DECLARED(shmem_int32_g, int32_t (const int32_t *, int));
DECLARED(shmem_int64_p, void (int64_t *, int64_t, int));
DECLARED(shmem_int64_g, int64_t (const int64_t *, int));
DECLARED(shmem_uint32_p, void (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_g, uint32_t (const uint32_t *, int));
DECLARED(shmem_uint64_p, void (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_g, uint64_t (const uint64_t *, int));
DECLARED(shmem_size_p, void (size_t *, size_t, int));
DECLARED(shmem_size_g, size_t (const size_t *, int));
DECLARED(shmem_ptrdiff_p, void (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_g, ptrdiff_t (const ptrdiff_t *, int));
DECLARED(shmem_put8, void (void *, const void *, size_t, int));
DECLARED(shmem_get8, void (void *, const void *, size_t, int));
DECLARED(shmem_put8_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_get8_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_iput8, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_iget8, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_put16, void (void *, const void *, size_t, int));
DECLARED(shmem_get16, void (void *, const void *, size_t, int));
DECLARED(shmem_put16_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_get16_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_iput16, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_iget16, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_put32, void (void *, const void *, size_t, int));
DECLARED(shmem_get32, void (void *, const void *, size_t, int));
DECLARED(shmem_put32_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_get32_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_iput32, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_iget32, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_put64, void (void *, const void *, size_t, int));
DECLARED(shmem_get64, void (void *, const void *, size_t, int));
DECLARED(shmem_put64_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_get64_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_iput64, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_iget64, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_put128, void (void *, const void *, size_t, int));
DECLARED(shmem_get128, void (void *, const void *, size_t, int));
DECLARED(shmem_put128_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_get128_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_iput128, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_iget128, void (void *, const void *, ptrdiff_t, ptrdiff_t, size_t, int));
DECLARED(shmem_putmem, void (void *, const void *, size_t, int));
DECLARED(shmem_getmem, void (void *, const void *, size_t, int));
DECLARED(shmem_putmem_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_getmem_nbi, void (void *, const void *, size_t, int));
DECLARED(shmem_longdouble_p, void (long double *to, long double value, int pe));
DECLARED(shmem_longdouble_g, long double (const long double *from, int pe));
DECLARED(shmem_short_wait_until, void (volatile short int *, int, short int));
DECLARED(shmem_short_wait, void (volatile short int *, short int));
DECLARED(shmem_short_test, int (volatile short int *, int, short int));
DECLARED(shmem_ushort_wait_until, void (volatile short unsigned int *, int, short unsigned int));
DECLARED(shmem_ushort_wait, void (volatile short unsigned int *, short unsigned int));
DECLARED(shmem_ushort_test, int (volatile short unsigned int *, int, short unsigned int));
DECLARED(shmem_int_wait_until, void (volatile int *, int, int));
DECLARED(shmem_int_wait, void (volatile int *, int));
DECLARED(shmem_int_test, int (volatile int *, int, int));
DECLARED(shmem_long_wait_until, void (volatile long int *, int, long int));
DECLARED(shmem_long_wait, void (volatile long int *, long int));
DECLARED(shmem_long_test, int (volatile long int *, int, long int));
DECLARED(shmem_longlong_wait_until, void (volatile long long int *, int, long long int));
DECLARED(shmem_longlong_wait, void (volatile long long int *, long long int));
DECLARED(shmem_longlong_test, int (volatile long long int *, int, long long int));
DECLARED(shmem_uint_wait_until, void (volatile unsigned int *, int, unsigned int));
DECLARED(shmem_uint_wait, void (volatile unsigned int *, unsigned int));
DECLARED(shmem_uint_test, int (volatile unsigned int *, int, unsigned int));
DECLARED(shmem_ulong_wait_until, void (volatile long unsigned int *, int, long unsigned int));
DECLARED(shmem_ulong_wait, void (volatile long unsigned int *, long unsigned int));
DECLARED(shmem_ulong_test, int (volatile long unsigned int *, int, long unsigned int));
DECLARED(shmem_ulonglong_wait_until, void (volatile long long unsigned int *, int, long long unsigned int));
DECLARED(shmem_ulonglong_wait, void (volatile long long unsigned int *, long long unsigned int));
DECLARED(shmem_ulonglong_test, int (volatile long long unsigned int *, int, long long unsigned int));
DECLARED(shmem_int32_wait_until, void (volatile int32_t *, int, int32_t));
DECLARED(shmem_int32_wait, void (volatile int32_t *, int32_t));
DECLARED(shmem_int32_test, int (volatile int32_t *, int, int32_t));
DECLARED(shmem_int64_wait_until, void (volatile int64_t *, int, int64_t));
DECLARED(shmem_int64_wait, void (volatile int64_t *, int64_t));
DECLARED(shmem_int64_test, int (volatile int64_t *, int, int64_t));
DECLARED(shmem_uint32_wait_until, void (volatile uint32_t *, int, uint32_t));
DECLARED(shmem_uint32_wait, void (volatile uint32_t *, uint32_t));
DECLARED(shmem_uint32_test, int (volatile uint32_t *, int, uint32_t));
DECLARED(shmem_uint64_wait_until, void (volatile uint64_t *, int, uint64_t));
DECLARED(shmem_uint64_wait, void (volatile uint64_t *, uint64_t));
DECLARED(shmem_uint64_test, int (volatile uint64_t *, int, uint64_t));
DECLARED(shmem_size_wait_until, void (volatile size_t *, int, size_t));
DECLARED(shmem_size_wait, void (volatile size_t *, size_t));
DECLARED(shmem_size_test, int (volatile size_t *, int, size_t));
DECLARED(shmem_ptrdiff_wait_until, void (volatile ptrdiff_t *, int, ptrdiff_t));
DECLARED(shmem_ptrdiff_wait, void (volatile ptrdiff_t *, ptrdiff_t));
DECLARED(shmem_ptrdiff_test, int (volatile ptrdiff_t *, int, ptrdiff_t));
DECLARED(shmem_int_atomic_fetch, int (const int *, int));
DECLARED(shmem_int_fetch, int (const int *, int));
DECLARED(shmem_int_atomic_set, void (int *, int, int));
DECLARED(shmem_int_set, void (int *, int, int));
DECLARED(shmem_int_atomic_swap, int (int *, int, int));
DECLARED(shmem_int_swap, int (int *, int, int));
DECLARED(shmem_int_atomic_compare_swap, int (int *, int, int, int));
DECLARED(shmem_int_cswap, int (int *, int, int, int));
DECLARED(shmem_int_atomic_fetch_add, int (int *, int, int));
DECLARED(shmem_int_fadd, int (int *, int, int));
DECLARED(shmem_int_atomic_fetch_inc, int (int *, int));
DECLARED(shmem_int_finc, int (int *, int));
DECLARED(shmem_int_atomic_add, void (int *, int, int));
DECLARED(shmem_int_add, void (int *, int, int));
DECLARED(shmem_int_atomic_inc, void (int *, int));
DECLARED(shmem_int_inc, void (int *, int));
DECLARED(shmem_long_atomic_fetch, long int (const long int *, int));
DECLARED(shmem_long_fetch, long int (const long int *, int));
DECLARED(shmem_long_atomic_set, void (long int *, long int, int));
DECLARED(shmem_long_set, void (long int *, long int, int));
DECLARED(shmem_long_atomic_swap, long int (long int *, long int, int));
DECLARED(shmem_long_swap, long int (long int *, long int, int));
DECLARED(shmem_long_atomic_compare_swap, long int (long int *, long int, long int, int));
DECLARED(shmem_long_cswap, long int (long int *, long int, long int, int));
DECLARED(shmem_long_atomic_fetch_add, long int (long int *, long int, int));
DECLARED(shmem_long_fadd, long int (long int *, long int, int));
DECLARED(shmem_long_atomic_fetch_inc, long int (long int *, int));
DECLARED(shmem_long_finc, long int (long int *, int));
DECLARED(shmem_long_atomic_add, void (long int *, long int, int));
DECLARED(shmem_long_add, void (long int *, long int, int));
DECLARED(shmem_long_atomic_inc, void (long int *, int));
DECLARED(shmem_long_inc, void (long int *, int));
DECLARED(shmem_longlong_atomic_fetch, long long int (const long long int *, int));
DECLARED(shmem_longlong_fetch, long long int (const long long int *, int));
DECLARED(shmem_longlong_atomic_set, void (long long int *, long long int, int));
DECLARED(shmem_longlong_set, void (long long int *, long long int, int));
DECLARED(shmem_longlong_atomic_swap, long long int (long long int *, long long int, int));
DECLARED(shmem_longlong_swap, long long int (long long int *, long long int, int));
DECLARED(shmem_longlong_atomic_compare_swap, long long int (long long int *, long long int, long long int, int));
DECLARED(shmem_longlong_cswap, long long int (long long int *, long long int, long long int, int));
DECLARED(shmem_longlong_atomic_fetch_add, long long int (long long int *, long long int, int));
DECLARED(shmem_longlong_fadd, long long int (long long int *, long long int, int));
DECLARED(shmem_longlong_atomic_fetch_inc, long long int (long long int *, int));
DECLARED(shmem_longlong_finc, long long int (long long int *, int));
DECLARED(shmem_longlong_atomic_add, void (long long int *, long long int, int));
DECLARED(shmem_longlong_add, void (long long int *, long long int, int));
DECLARED(shmem_longlong_atomic_inc, void (long long int *, int));
DECLARED(shmem_longlong_inc, void (long long int *, int));
DECLARED(shmem_uint_atomic_fetch, unsigned int (const unsigned int *, int));
DECLARED(shmem_uint_fetch, unsigned int (const unsigned int *, int));
DECLARED(shmem_uint_atomic_set, void (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_set, void (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_atomic_swap, unsigned int (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_swap, unsigned int (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_atomic_compare_swap, unsigned int (unsigned int *, unsigned int, unsigned int, int));
DECLARED(shmem_uint_cswap, unsigned int (unsigned int *, unsigned int, unsigned int, int));
DECLARED(shmem_uint_atomic_fetch_add, unsigned int (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_fadd, unsigned int (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_atomic_fetch_inc, unsigned int (unsigned int *, int));
DECLARED(shmem_uint_finc, unsigned int (unsigned int *, int));
DECLARED(shmem_uint_atomic_add, void (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_add, void (unsigned int *, unsigned int, int));
DECLARED(shmem_uint_atomic_inc, void (unsigned int *, int));
DECLARED(shmem_uint_inc, void (unsigned int *, int));
DECLARED(shmem_ulong_atomic_fetch, long unsigned int (const long unsigned int *, int));
DECLARED(shmem_ulong_fetch, long unsigned int (const long unsigned int *, int));
DECLARED(shmem_ulong_atomic_set, void (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_set, void (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_atomic_swap, long unsigned int (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_swap, long unsigned int (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_atomic_compare_swap, long unsigned int (long unsigned int *, long unsigned int, long unsigned int, int));
DECLARED(shmem_ulong_cswap, long unsigned int (long unsigned int *, long unsigned int, long unsigned int, int));
DECLARED(shmem_ulong_atomic_fetch_add, long unsigned int (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_fadd, long unsigned int (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_atomic_fetch_inc, long unsigned int (long unsigned int *, int));
DECLARED(shmem_ulong_finc, long unsigned int (long unsigned int *, int));
DECLARED(shmem_ulong_atomic_add, void (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_add, void (long unsigned int *, long unsigned int, int));
DECLARED(shmem_ulong_atomic_inc, void (long unsigned int *, int));
DECLARED(shmem_ulong_inc, void (long unsigned int *, int));
DECLARED(shmem_ulonglong_atomic_fetch, long long unsigned int (const long long unsigned int *, int));
DECLARED(shmem_ulonglong_fetch, long long unsigned int (const long long unsigned int *, int));
DECLARED(shmem_ulonglong_atomic_set, void (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_set, void (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_atomic_swap, long long unsigned int (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_swap, long long unsigned int (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_atomic_compare_swap, long long unsigned int (long long unsigned int *, long long unsigned int, long long unsigned int, int));
DECLARED(shmem_ulonglong_cswap, long long unsigned int (long long unsigned int *, long long unsigned int, long long unsigned int, int));
DECLARED(shmem_ulonglong_atomic_fetch_add, long long unsigned int (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_fadd, long long unsigned int (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_atomic_fetch_inc, long long unsigned int (long long unsigned int *, int));
DECLARED(shmem_ulonglong_finc, long long unsigned int (long long unsigned int *, int));
DECLARED(shmem_ulonglong_atomic_add, void (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_add, void (long long unsigned int *, long long unsigned int, int));
DECLARED(shmem_ulonglong_atomic_inc, void (long long unsigned int *, int));
DECLARED(shmem_ulonglong_inc, void (long long unsigned int *, int));
DECLARED(shmem_int32_atomic_fetch, int32_t (const int32_t *, int));
DECLARED(shmem_int32_fetch, int32_t (const int32_t *, int));
DECLARED(shmem_int32_atomic_set, void (int32_t *, int32_t, int));
DECLARED(shmem_int32_set, void (int32_t *, int32_t, int));
DECLARED(shmem_int32_atomic_swap, int32_t (int32_t *, int32_t, int));
DECLARED(shmem_int32_swap, int32_t (int32_t *, int32_t, int));
DECLARED(shmem_int32_atomic_compare_swap, int32_t (int32_t *, int32_t, int32_t, int));
DECLARED(shmem_int32_cswap, int32_t (int32_t *, int32_t, int32_t, int));
DECLARED(shmem_int32_atomic_fetch_add, int32_t (int32_t *, int32_t, int));
DECLARED(shmem_int32_fadd, int32_t (int32_t *, int32_t, int));
DECLARED(shmem_int32_atomic_fetch_inc, int32_t (int32_t *, int));
DECLARED(shmem_int32_finc, int32_t (int32_t *, int));
DECLARED(shmem_int32_atomic_add, void (int32_t *, int32_t, int));
DECLARED(shmem_int32_add, void (int32_t *, int32_t, int));
DECLARED(shmem_int32_atomic_inc, void (int32_t *, int));
DECLARED(shmem_int32_inc, void (int32_t *, int));
DECLARED(shmem_int64_atomic_fetch, int64_t (const int64_t *, int));
DECLARED(shmem_int64_fetch, int64_t (const int64_t *, int));
DECLARED(shmem_int64_atomic_set, void (int64_t *, int64_t, int));
DECLARED(shmem_int64_set, void (int64_t *, int64_t, int));
DECLARED(shmem_int64_atomic_swap, int64_t (int64_t *, int64_t, int));
DECLARED(shmem_int64_swap, int64_t (int64_t *, int64_t, int));
DECLARED(shmem_int64_atomic_compare_swap, int64_t (int64_t *, int64_t, int64_t, int));
DECLARED(shmem_int64_cswap, int64_t (int64_t *, int64_t, int64_t, int));
DECLARED(shmem_int64_atomic_fetch_add, int64_t (int64_t *, int64_t, int));
DECLARED(shmem_int64_fadd, int64_t (int64_t *, int64_t, int));
DECLARED(shmem_int64_atomic_fetch_inc, int64_t (int64_t *, int));
DECLARED(shmem_int64_finc, int64_t (int64_t *, int));
DECLARED(shmem_int64_atomic_add, void (int64_t *, int64_t, int));
DECLARED(shmem_int64_add, void (int64_t *, int64_t, int));
DECLARED(shmem_int64_atomic_inc, void (int64_t *, int));
DECLARED(shmem_int64_inc, void (int64_t *, int));
DECLARED(shmem_uint32_atomic_fetch, uint32_t (const uint32_t *, int));
DECLARED(shmem_uint32_fetch, uint32_t (const uint32_t *, int));
DECLARED(shmem_uint32_atomic_set, void (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_set, void (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_atomic_swap, uint32_t (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_swap, uint32_t (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_atomic_compare_swap, uint32_t (uint32_t *, uint32_t, uint32_t, int));
DECLARED(shmem_uint32_cswap, uint32_t (uint32_t *, uint32_t, uint32_t, int));
DECLARED(shmem_uint32_atomic_fetch_add, uint32_t (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_fadd, uint32_t (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_atomic_fetch_inc, uint32_t (uint32_t *, int));
DECLARED(shmem_uint32_finc, uint32_t (uint32_t *, int));
DECLARED(shmem_uint32_atomic_add, void (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_add, void (uint32_t *, uint32_t, int));
DECLARED(shmem_uint32_atomic_inc, void (uint32_t *, int));
DECLARED(shmem_uint32_inc, void (uint32_t *, int));
DECLARED(shmem_uint64_atomic_fetch, uint64_t (const uint64_t *, int));
DECLARED(shmem_uint64_fetch, uint64_t (const uint64_t *, int));
DECLARED(shmem_uint64_atomic_set, void (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_set, void (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_atomic_swap, uint64_t (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_swap, uint64_t (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_atomic_compare_swap, uint64_t (uint64_t *, uint64_t, uint64_t, int));
DECLARED(shmem_uint64_cswap, uint64_t (uint64_t *, uint64_t, uint64_t, int));
DECLARED(shmem_uint64_atomic_fetch_add, uint64_t (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_fadd, uint64_t (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_atomic_fetch_inc, uint64_t (uint64_t *, int));
DECLARED(shmem_uint64_finc, uint64_t (uint64_t *, int));
DECLARED(shmem_uint64_atomic_add, void (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_add, void (uint64_t *, uint64_t, int));
DECLARED(shmem_uint64_atomic_inc, void (uint64_t *, int));
DECLARED(shmem_uint64_inc, void (uint64_t *, int));
DECLARED(shmem_size_atomic_fetch, size_t (const size_t *, int));
DECLARED(shmem_size_fetch, size_t (const size_t *, int));
DECLARED(shmem_size_atomic_set, void (size_t *, size_t, int));
DECLARED(shmem_size_set, void (size_t *, size_t, int));
DECLARED(shmem_size_atomic_swap, size_t (size_t *, size_t, int));
DECLARED(shmem_size_swap, size_t (size_t *, size_t, int));
DECLARED(shmem_size_atomic_compare_swap, size_t (size_t *, size_t, size_t, int));
DECLARED(shmem_size_cswap, size_t (size_t *, size_t, size_t, int));
DECLARED(shmem_size_atomic_fetch_add, size_t (size_t *, size_t, int));
DECLARED(shmem_size_fadd, size_t (size_t *, size_t, int));
DECLARED(shmem_size_atomic_fetch_inc, size_t (size_t *, int));
DECLARED(shmem_size_finc, size_t (size_t *, int));
DECLARED(shmem_size_atomic_add, void (size_t *, size_t, int));
DECLARED(shmem_size_add, void (size_t *, size_t, int));
DECLARED(shmem_size_atomic_inc, void (size_t *, int));
DECLARED(shmem_size_inc, void (size_t *, int));
DECLARED(shmem_ptrdiff_atomic_fetch, ptrdiff_t (const ptrdiff_t *, int));
DECLARED(shmem_ptrdiff_fetch, ptrdiff_t (const ptrdiff_t *, int));
DECLARED(shmem_ptrdiff_atomic_set, void (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_set, void (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_atomic_swap, ptrdiff_t (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_swap, ptrdiff_t (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_atomic_compare_swap, ptrdiff_t (ptrdiff_t *, ptrdiff_t, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_cswap, ptrdiff_t (ptrdiff_t *, ptrdiff_t, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_atomic_fetch_add, ptrdiff_t (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_fadd, ptrdiff_t (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_atomic_fetch_inc, ptrdiff_t (ptrdiff_t *, int));
DECLARED(shmem_ptrdiff_finc, ptrdiff_t (ptrdiff_t *, int));
DECLARED(shmem_ptrdiff_atomic_add, void (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_add, void (ptrdiff_t *, ptrdiff_t, int));
DECLARED(shmem_ptrdiff_atomic_inc, void (ptrdiff_t *, int));
DECLARED(shmem_ptrdiff_inc, void (ptrdiff_t *, int));
DECLARED(malloc_error, long);
CONSTANT(SHMEM_MALLOC_ATOMICS_REMOTE, long, 1);
CONSTANT(SHMEM_MALLOC_SIGNAL_REMOTE, long, 2);
CONSTANT(SHMEM_CMP_EQ, int, 0);
CONSTANT(SHMEM_CMP_NE, int, 1);
CONSTANT(SHMEM_CMP_GT, int, 2);
CONSTANT(SHMEM_CMP_LE, int, 3);
CONSTANT(SHMEM_CMP_LT, int, 4);
CONSTANT(SHMEM_CMP_GE, int, 5);
CONSTANT(_SHMEM_CMP_EQ, int, 0);
CONSTANT(_SHMEM_CMP_NE, int, 1);
CONSTANT(_SHMEM_CMP_GT, int, 2);
CONSTANT(_SHMEM_CMP_LE, int, 3);
CONSTANT(_SHMEM_CMP_LT, int, 4);
CONSTANT(_SHMEM_CMP_GE, int, 5);
#ifndef shmem_put
#error "shmem_put was a macro"
#endif
#ifndef shmem_get
#error "shmem_get was a macro"
#endif
#ifndef shmem_put_nbi
#error "shmem_put_nbi was a macro"
#endif
#ifndef shmem_get_nbi
#error "shmem_get_nbi was a macro"
#endif
#ifndef shmem_iput
#error "shmem_iput was a macro"
#endif
#ifndef shmem_iget
#error "shmem_iget was a macro"
#endif
#ifndef shmem_p
#error "shmem_p was a macro"
#endif
#ifndef shmem_g
#error "shmem_g was a macro"
#endif
#ifndef shmem_wait
#error "shmem_wait was a macro"
#endif
#ifndef shmem_wait_until
#error "shmem_wait_until was a macro"
#endif
#ifndef shmem_test
#error "shmem_test was a macro"
#endif
#ifndef shmem_swap
#error "shmem_swap was a macro"
#endif
#ifndef shmem_atomic_fetch
#error "shmem_atomic_fetch was a macro"
#endif
#ifndef shmem_atomic_set
#error "shmem_atomic_set was a macro"
#endif
#ifndef shmem_atomic_swap
#error "shmem_atomic_swap was a macro"
#endif
#ifndef shmem_atomic_compare_swap
#error "shmem_atomic_compare_swap was a macro"
#endif
#ifndef shmem_atomic_fetch_add
#error "shmem_atomic_fetch_add was a macro"
#endif
#ifndef shmem_atomic_fetch_inc
#error "shmem_atomic_fetch_inc was a macro"
#endif
#ifndef shmem_atomic_add
#error "shmem_atomic_add was a macro"
#endif
#ifndef shmem_atomic_inc
#error "shmem_atomic_inc was a macro"
#endif
