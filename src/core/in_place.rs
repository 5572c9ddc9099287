//! Building the core where it will stay. Its look-up tables have several KiB, and a tier that was returned by
//! value would leave a copy of them on the stack at each level.

/// Makes a `Self` in `$place`, a `&mut MaybeUninit`, and gives the reference to it. `$build` must do the same
/// for the field `$large`. Each other field is taken from the variable of its name.
macro_rules! build_in_place {
    ($place:ident, $large:ident: $build:expr $(, $field:ident)*) => {{
        // It does not compile if a field is missing.
        let _ = |Self { $large: _, $($field: _),* }: &Self| ();
        let this = $place.as_mut_ptr();
        // SAFETY: a field of memory that is borrowed exclusively, and may be uninitialized.
        let _: &mut _ = $build(unsafe { &mut *(&raw mut (*this).$large).cast::<std::mem::MaybeUninit<_>>() });
        // SAFETY: with these writes, every field has a value.
        unsafe {
            $((&raw mut (*this).$field).write($field);)*
            $place.assume_init_mut()
        }
    }};
}

pub(crate) use build_in_place;
