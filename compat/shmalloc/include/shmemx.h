/* The place for extensions to OpenSHMEM, of which there are none. */
#include <shmem.h>
