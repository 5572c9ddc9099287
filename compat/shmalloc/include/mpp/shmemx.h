/* The same header, under the older path. */
#include <shmemx.h>
