#include "access.c"
