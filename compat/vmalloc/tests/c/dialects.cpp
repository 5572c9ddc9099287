/* As many C++ programs include a C library's header. */
extern "C" {
#include <vmalloc.h>
}
#include "dialects.c"
