//! A lock-free heap in shared memory.
