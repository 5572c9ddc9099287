/* The name that SGI programs include. */
#include "../shmem.h"
