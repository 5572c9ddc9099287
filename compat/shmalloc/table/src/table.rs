//! Every call that comes in several types or sizes.

/// What stands for `#` in a name, the type `T` in C, and the same in Rust.
pub type Type = (&'static str, &'static str, &'static str);

/// Rust has no such type. It moves the bytes, and the header does the rest.
pub const LONG_DOUBLE: Type = ("longdouble", "long double", "[u8; 16]");

const INTEGERS: &[Type] = &[
    ("int", "int", "i32"),
    ("long", "long", "i64"),
    ("longlong", "long long", "i64"),
    ("uint", "unsigned int", "u32"),
    ("ulong", "unsigned long", "u64"),
    ("ulonglong", "unsigned long long", "u64"),
    ("int32", "int32_t", "i32"),
    ("int64", "int64_t", "i64"),
    ("uint32", "uint32_t", "u32"),
    ("uint64", "uint64_t", "u64"),
    ("size", "size_t", "u64"),
    ("ptrdiff", "ptrdiff_t", "i64"),
];
const SHORTS: &[Type] = &[("short", "short", "i16"), ("ushort", "unsigned short", "u16")];
const SMALL: &[Type] = &[
    ("char", "char", "std::ffi::c_char"),
    ("schar", "signed char", "i8"),
    ("uchar", "unsigned char", "u8"),
    ("int8", "int8_t", "i8"),
    ("int16", "int16_t", "i16"),
    ("uint8", "uint8_t", "u8"),
    ("uint16", "uint16_t", "u16"),
];
const FLOATS: &[Type] = &[("float", "float", "f32"), ("double", "double", "f64")];
const COMPLEX: &[Type] =
    &[("complexf", "shmalloc_complexf_", "Complex<f32>"), ("complexd", "shmalloc_complexd_", "Complex<f64>")];
const WORDS: &[Type] = &[("32", "void", "[u8; 4]"), ("64", "void", "[u8; 8]")];
const OTHER_SIZES: &[Type] =
    &[("8", "void", "[u8; 1]"), ("16", "void", "[u8; 2]"), ("128", "void", "[u8; 16]")];
const BYTES: &[Type] = &[("mem", "void", "[u8; 1]")];
const SIGNED: &[Type] = &[SHORTS[0], INTEGERS[0], INTEGERS[1], INTEGERS[2]];

const STANDARD: &[&[Type]] = &[FLOATS, &[LONG_DOUBLE], SMALL, SHORTS, INTEGERS];
const SIZED: &[&[Type]] = &[OTHER_SIZES, WORDS];
const SIZED_OR_BYTES: &[&[Type]] = &[OTHER_SIZES, WORDS, BYTES];
const EXTENDED: &[&[Type]] = &[INTEGERS, FLOATS];

/// One operation.
pub struct Row {
    /// What follows `shmem_` in each of its names. After a `+`, the name also has a form with a context.
    pub names: &'static str,
    pub types: &'static [&'static [Type]],
    /// In C, with the result first.
    pub prototype: &'static str,
    /// In Rust, where `T` is the type and `NAME` the function's name. See `api/typed.rs`.
    pub body: &'static str,
}

const COPY: &str = "void (T *to, const T *from, size_t count, int pe)";
const STRIDED: &str =
    "void (T *to, const T *from, ptrdiff_t to_stride, ptrdiff_t from_stride, size_t count, int pe)";
const LOAD: &str = "T (const T *at, int pe)";
const STORE: &str = "void (T *at, T value, int pe)";
const UPDATE: &str = "T (T *at, T value, int pe)";
const GATHER: &str =
    "void (T *to, const T *from, size_t count, int start, int log_stride, int size, long *sync)";
pub const REDUCE: &str =
    "void (T *to, const T *from, int count, int start, int log_stride, int size, T *work, long *sync)";

const fn row(
    names: &'static str,
    types: &'static [&'static [Type]],
    prototype: &'static str,
    body: &'static str,
) -> Row {
    Row { names, types, prototype, body }
}

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    row("+#_put +#_put_nbi", STANDARD, COPY, "put(to, from, count, pe)"),
    row("+#_get +#_get_nbi", STANDARD, COPY, "get(to, from, count, pe)"),
    row("+put# +put#_nbi", SIZED_OR_BYTES, COPY, "put(to, from, count, pe)"),
    row("+get# +get#_nbi", SIZED_OR_BYTES, COPY, "get(to, from, count, pe)"),
    row("+#_iput", STANDARD, STRIDED, "put_strided(to, from, [to_stride, from_stride], count, pe)"),
    row("+#_iget", STANDARD, STRIDED, "get_strided(to, from, [to_stride, from_stride], count, pe)"),
    row("+iput#", SIZED, STRIDED, "put_strided(to, from, [to_stride, from_stride], count, pe)"),
    row("+iget#", SIZED, STRIDED, "get_strided(to, from, [to_stride, from_stride], count, pe)"),
    // A single element moves in one access, so it can serve as a flag.
    row("+#_p", STANDARD, STORE, "target(at, 1, pe).write_volatile(value)"),
    row("+#_g", STANDARD, LOAD, "source(at, 1, pe).read_volatile()"),

    row("+#_atomic_fetch #_fetch", EXTENDED, LOAD, "atomic(at, pe).load(SeqCst)"),
    row("+#_atomic_set #_set", EXTENDED, STORE, "atomic(at, pe).store(value, SeqCst)"),
    row("+#_atomic_swap #_swap", EXTENDED, UPDATE, "atomic(at, pe).swap(value, SeqCst)"),
    row("+#_atomic_compare_swap #_cswap", &[INTEGERS], "T (T *at, T expected, T value, int pe)",
        "atomic(at, pe).compare_exchange(expected, value, SeqCst, SeqCst).unwrap_or_else(|found| found)"),
    row("+#_atomic_fetch_add #_fadd", &[INTEGERS], UPDATE, "atomic(at, pe).fetch_add(value, SeqCst)"),
    row("+#_atomic_add #_add", &[INTEGERS], STORE, "atomic(at, pe).fetch_add(value, SeqCst)"),
    row("+#_atomic_fetch_inc #_finc", &[INTEGERS], "T (T *at, int pe)", "atomic(at, pe).fetch_add(1, SeqCst)"),
    row("+#_atomic_inc #_inc", &[INTEGERS], "void (T *at, int pe)", "atomic(at, pe).fetch_add(1, SeqCst)"),
    row("+#_atomic_fetch_and", &[INTEGERS], UPDATE, "atomic(at, pe).fetch_and(value, SeqCst)"),
    row("+#_atomic_and", &[INTEGERS], STORE, "atomic(at, pe).fetch_and(value, SeqCst)"),
    row("+#_atomic_fetch_or", &[INTEGERS], UPDATE, "atomic(at, pe).fetch_or(value, SeqCst)"),
    row("+#_atomic_or", &[INTEGERS], STORE, "atomic(at, pe).fetch_or(value, SeqCst)"),
    row("+#_atomic_fetch_xor", &[INTEGERS], UPDATE, "atomic(at, pe).fetch_xor(value, SeqCst)"),
    row("+#_atomic_xor", &[INTEGERS], STORE, "atomic(at, pe).fetch_xor(value, SeqCst)"),

    row("#_wait_until", &[SHORTS, INTEGERS], "void (volatile T *at, int comparison, T value)",
        "wait_until(at, comparison, value)"),
    row("#_wait", &[SHORTS, INTEGERS], "void (volatile T *at, T value)", "wait_until(at, NOT_EQUAL, value)"),
    row("#_test", &[SHORTS, INTEGERS], "int (volatile T *at, int comparison, T value)",
        "test(at, comparison, value).into()"),

    row("broadcast#", &[WORDS],
        "void (T *to, const T *from, size_t count, int root, int start, int log_stride, int size, long *sync)",
        "Collective::new(NAME, [start, log_stride, size], sync).broadcast(to, from, count, root)"),
    row("collect#", &[WORDS], GATHER, "Collective::new(NAME, [start, log_stride, size], sync).collect(to, from, count, false)"),
    row("fcollect#", &[WORDS], GATHER, "Collective::new(NAME, [start, log_stride, size], sync).collect(to, from, count, true)"),
    row("alltoall#", &[WORDS], GATHER,
        "Collective::new(NAME, [start, log_stride, size], sync).all_to_all(to, from, [1, 1], count)"),
    row("alltoalls#", &[WORDS],
        "void (T *to, const T *from, ptrdiff_t to_stride, ptrdiff_t from_stride, size_t count, int start, \
         int log_stride, int size, long *sync)",
        "Collective::new(NAME, [start, log_stride, size], sync).all_to_all(to, from, [to_stride, from_stride], count)"),

    // The body of a reduction is what it makes of `a` and `b`. For `long double`, see the header.
    row("#_and_to_all", &[SIGNED], REDUCE, "a & b"),
    row("#_or_to_all", &[SIGNED], REDUCE, "a | b"),
    row("#_xor_to_all", &[SIGNED], REDUCE, "a ^ b"),
    row("#_max_to_all", &[SIGNED, FLOATS], REDUCE, "if b > a { b } else { a }"),
    row("#_min_to_all", &[SIGNED, FLOATS], REDUCE, "if b < a { b } else { a }"),
    row("#_sum_to_all", &[SIGNED, FLOATS, COMPLEX], REDUCE, "a.plus(b)"),
    row("#_prod_to_all", &[SIGNED, FLOATS, COMPLEX], REDUCE, "a.times(b)"),
];
