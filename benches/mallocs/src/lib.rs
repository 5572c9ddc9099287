//! Gathers mimalloc 3 and snmalloc into one archive, from which the benchmark links a shared library
//! for each. Those export the allocators' own functions: a wrapper here would add a jump to each call.

use libmimalloc_sys as _;
use snmalloc_sys as _;
