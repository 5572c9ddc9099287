/* The same calls, compiled as C++. */
#include "services.c"
