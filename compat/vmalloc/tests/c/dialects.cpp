#include "dialects.c"
