//! An entry: a block with a key and its value, which never change once the map has it.
//!
//! ```text
//!          0                  8            10             12 or aligned
//! short    expiry and usage   key length   value length   value, key
//!
//!          0                  8            16             24             32       40
//! long     expiry and usage   all ones     key length     weight         link     key
//! ```
//!
//! A long entry's value is a shared value. The link to that changes hands along with the entry. Its *weight* is
//! its length, with those of its parts if it is a bundle.

use std::ptr::NonNull;

use crate::core::sharing::{Sharing, Thing};
use crate::core::{Context, Error, Held, Link, Platform};
use crate::shape::URGENT_BYTES;
use crate::sync::AtomicU64;
use crate::sync::Ordering::Relaxed;

/// What an entry counts against a budget besides its key and value. Its header, its share of the
/// index and the allocator's tables take less than this for small entries.
pub const OVERHEAD: u64 = 64;

const LENGTHS: usize = 8;
const SHORT_HEADER: u64 = 12;
const LONG: [u16; 2] = [u16::MAX; 2];
const LONG_FIELDS: usize = 16;
const LONG_HEADER: u64 = 40;
/// What every block is aligned to.
const BLOCK_ALIGN: u64 = 16;

/// The low bits of the first word: how many more times the eviction hand passes the entry by.
const USAGE: u64 = 3;
const NEW: u64 = 1;
/// The next bit: the value was put as a number.
const NUMBER: u64 = 4;

/// Nanoseconds since 1970 at which an entry expires.
pub const NEVER: u64 = !(USAGE | NUMBER);

/// A value for a new entry.
#[derive(Clone, Copy)]
pub enum Source<'v> {
    Bytes(&'v [u8]),
    Number(i64),
    /// A shared value that the caller holds, and its weight.
    Shared(Link, u64),
}

impl Source<'_> {
    pub fn weight(self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::Number(_) => 8,
            Self::Shared(_, weight) => weight,
        }
    }
}

/// An entry that the caller owns or protects.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub offset: u64,
    state: &'a AtomicU64,
    pub key: &'a [u8],
    pub weight: u64,
    /// None for a short entry.
    pub link: Link,
    /// Where a short entry's value starts.
    pub inline: NonNull<u8>,
}

impl<'a> Entry<'a> {
    /// # Safety
    /// An entry of a map whose values have this alignment is at `offset`, and stays while the result is used.
    #[inline(always)]
    pub unsafe fn at<P: Platform>(context: Context<'a, P>, offset: u64, align: u64) -> Result<Self, Error> {
        let start = context.address(offset, BLOCK_ALIGN)?;
        // SAFETY: by this function's contract, and `address` bounds what is read.
        unsafe {
            let (inline, key, key_len, value_len, link) = match start.add(LENGTHS).cast::<[u16; 2]>().read() {
                LONG => {
                    let fields = context.address(offset, LONG_HEADER)?.add(LONG_FIELDS);
                    let [key_len, value_len, link] = fields.cast::<[u64; 3]>().read();
                    (0, LONG_HEADER, key_len, value_len, Link(link))
                }
                [key_len, value_len] => {
                    let inline = value_start(align);
                    (inline, inline + u64::from(value_len), key_len.into(), value_len.into(), Link::NONE)
                }
            };
            let key = std::slice::from_raw_parts(
                context.address(offset + key, key_len)?.as_ptr(),
                key_len as usize,
            );
            Ok(Self {
                offset,
                state: context.sharing().word(offset),
                key,
                weight: value_len,
                link,
                inline: start.add(inline as usize),
            })
        }
    }

    #[inline]
    pub fn expiry(self) -> u64 {
        // Relaxed, here and below: the expiry never changes, and the usage is a hint.
        self.state.load(Relaxed) & NEVER
    }

    #[inline]
    pub fn is_number(self) -> bool {
        self.state.load(Relaxed) & NUMBER != 0
    }

    /// `now` is called only for an entry that can expire.
    #[inline]
    pub fn has_expired(self, now: impl FnOnce() -> u64) -> bool {
        self.expiry() != NEVER && self.expiry() <= now()
    }

    #[inline]
    pub fn note_use(self) {
        let state = self.state.load(Relaxed);
        if state & USAGE != USAGE {
            self.state.store(state | USAGE, Relaxed);
        }
    }

    /// The hand passes. Returns whether the entry has had its last chance.
    pub fn age(self) -> bool {
        let state = self.state.load(Relaxed);
        if state & USAGE != 0 {
            self.state.store(state - 1, Relaxed);
        }
        state & USAGE == 0
    }

    #[inline]
    pub fn charge(self) -> u64 {
        (self.key.len() as u64).wrapping_add(self.weight).wrapping_add(OVERHEAD)
    }

    /// What changes hands with it.
    #[inline]
    pub fn things(self) -> impl Iterator<Item = Thing> {
        [Thing::Block(self.offset)].into_iter().chain(self.link.thing())
    }

    #[inline]
    pub fn is_large(self) -> bool {
        self.charge() >= URGENT_BYTES
    }
}

/// The link of the entry at `offset`, for one who only inspects. It means nothing if the entry has gone.
pub fn link_of<P: Platform>(sharing: Sharing<'_, P>, offset: u64) -> Link {
    // Relaxed: see above.
    let word = |at: usize| sharing.word(offset + at as u64).load(Relaxed);
    if word(LENGTHS).to_ne_bytes().starts_with(&[u8::MAX; 4]) {
        Link(word(LONG_FIELDS + 16))
    } else {
        Link::NONE
    }
}

/// A new entry that the map does not have yet.
pub struct Draft<'a> {
    pub entry: Entry<'a>,
    /// The copy that was made of a long value.
    copy: Option<Held<'a>>,
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new<P: Platform>(
        context: Context<'a, P>,
        key: &[u8],
        value: Source<'_>,
        expiry: u64,
        align: u64,
    ) -> Result<Self, Error> {
        let (key_len, value_len) = (key.len() as u64, value.weight());
        let (offset, copy) = match value {
            Source::Number(number) => {
                let draft = Self::new(context, key, Source::Bytes(&number.to_ne_bytes()), expiry, align)?;
                draft.entry.state.store(draft.entry.state.load(Relaxed) | NUMBER, Relaxed);
                return Ok(draft);
            }
            Source::Bytes(bytes) if key_len.max(value_len) < URGENT_BYTES && align <= BLOCK_ALIGN => {
                let inline = value_start(align);
                let parts = [(inline, bytes), (inline + value_len, key)];
                (
                    Self::fill(
                        context,
                        inline + value_len + key_len,
                        [key_len as u16, value_len as u16],
                        parts,
                    )?,
                    None,
                )
            }
            Source::Bytes(bytes) => {
                let copy = context.copy_value(bytes, align)?;
                match Self::long(context, key, value_len, copy.link) {
                    Ok(offset) => (offset, Some(copy)),
                    Err(error) => return (context.let_go(copy), Err(error)).1,
                }
            }
            Source::Shared(link, _) => (Self::long(context, key, value_len, link)?, None),
        };
        // SAFETY: it was written just above, and is the caller's.
        let draft = Self { entry: unsafe { Entry::at(context, offset, align) }?, copy };
        draft.entry.state.store(expiry & NEVER | NEW, Relaxed);
        Ok(draft)
    }

    fn long<P: Platform>(
        context: Context<'a, P>,
        key: &[u8],
        value_len: u64,
        link: Link,
    ) -> Result<u64, Error> {
        let fields = [key.len() as u64, value_len, link.0].map(u64::to_ne_bytes);
        let parts = [(LONG_FIELDS as u64, fields.as_flattened()), (LONG_HEADER, key)];
        Self::fill(context, LONG_HEADER + key.len() as u64, LONG, parts)
    }

    /// Each of `parts` lies within `size`, which is at least `SHORT_HEADER`.
    #[inline]
    fn fill<P: Platform>(
        context: Context<'a, P>,
        size: u64,
        lengths: [u16; 2],
        parts: [(u64, &[u8]); 2],
    ) -> Result<u64, Error> {
        let offset = context.allocate(size, 1)?;
        let start = context.address(offset, size)?;
        // SAFETY: the block is new, aligned, and has `size` bytes.
        unsafe {
            start.add(LENGTHS).cast().write(lengths);
            for (at, bytes) in parts {
                start.as_ptr().add(at as usize).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
        Ok(offset)
    }

    /// Changes a draft that was made from a number.
    pub fn set_number<P: Platform>(
        &self,
        context: Context<'_, P>,
        number: i64,
        expiry: u64,
    ) -> Result<(), Error> {
        self.entry.state.store(expiry & NEVER | NUMBER | NEW, Relaxed);
        let start = match &self.copy {
            Some(copy) => context.address(context.sharing().bytes_of(copy.link.control()).0, 8)?,
            None => self.entry.inline,
        };
        // SAFETY: the value has 8 bytes, and nobody else has it yet.
        unsafe { start.cast::<i64>().write_unaligned(number) };
        Ok(())
    }

    /// Ends the caller's part in it. It is freed unless the map has got it.
    #[inline]
    pub fn finish<P: Platform>(self, context: Context<'_, P>, is_in_map: bool) {
        if !is_in_map {
            context.free(self.entry.offset);
        }
        self.copy.into_iter().for_each(|copy| context.let_go(copy));
    }
}

/// Where the value of a short entry starts.
#[inline]
fn value_start(align: u64) -> u64 {
    if align <= 4 { SHORT_HEADER } else { BLOCK_ALIGN }
}
