//! `Vmprofile`: best fit, with counts per region and per place of allocation.
//!
//! The counts are private to the process. Each block starts with the index of its place.

use std::collections::HashMap;
use std::ffi::c_int;
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::best::{self, Best};
use super::call::Call;
use super::interface::Method;
use crate::abi::{ALIGN, Failure};
use crate::arena::{BUSY, Block};
use crate::line::{Text, print};
use crate::lock::Lock;

/// Needs no random keys, which would come from thread-local storage.
type Hasher = BuildHasherDefault<DefaultHasher>;

const LEAD: usize = ALIGN;

#[derive(Clone, Copy, Default)]
struct Counts {
    n_alloc: usize,
    n_free: usize,
    s_alloc: usize,
    s_free: usize,
}

fn sum(all: impl Iterator<Item = Counts>) -> Counts {
    all.fold(Counts::default(), |a, b| Counts {
        n_alloc: a.n_alloc + b.n_alloc,
        n_free: a.n_free + b.n_free,
        s_alloc: a.s_alloc + b.s_alloc,
        s_free: a.s_free + b.s_free,
    })
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { n_alloc, n_free, s_alloc, s_free } = self;
        write!(f, "n_alloc={n_alloc}:n_free={n_free}:s_alloc={s_alloc}:s_free={s_free}:")
    }
}

struct Place {
    /// Where the file's name is in the book's `names`.
    name: std::ops::Range<usize>,
    line: u32,
    counts: Counts,
}

/// The counts of one region.
#[derive(Default)]
pub struct Book {
    names: Vec<u8>,
    places: Vec<Place>,
    /// From the hash of a name, and a line, to a place.
    index: HashMap<(u64, u32), usize, Hasher>,
    busy: usize,
    max_busy: usize,
    extent: usize,
}

/// By the address of the region. Whoever holds this lock takes no other.
pub static BOOKS: Lock<HashMap<usize, Book, Hasher>> = Lock::new(HashMap::with_hasher(Hasher::new()));

/// The book of a region, if there is memory for one more place in it.
fn open_book<'a>(books: &'a mut HashMap<usize, Book, Hasher>, call: &Call<'_>) -> Option<&'a mut Book> {
    books.try_reserve(1).ok()?;
    let book = books.entry(call.region).or_default();
    book.index.try_reserve(1).ok()?;
    book.places.try_reserve(1).ok()?;
    book.names.try_reserve(call.site.file.len()).ok()?;
    Some(book)
}

/// Counts a new block if it can, and returns the caller's address of it.
fn enter(call: &Call<'_>, block: Block) -> usize {
    block.set_next(usize::MAX);
    if let Some(book) = BOOKS.acquire().as_mut().and_then(|books| open_book(books, call)) {
        let (site, size) = (call.site, block.size() - LEAD);
        let index = *book.index.entry((Hasher::new().hash_one(site.file), site.line)).or_insert_with(|| {
            let name = book.names.len()..book.names.len() + site.file.len();
            book.names.extend_from_slice(site.file);
            book.places.push(Place { name, line: site.line, counts: Counts::default() });
            book.places.len() - 1
        });
        block.set_next(index);
        let counts = &mut book.places[index].counts;
        (counts.n_alloc, counts.s_alloc) = (counts.n_alloc + 1, counts.s_alloc + size);
        book.busy += size;
        (book.max_busy, book.extent) = (book.max_busy.max(book.busy), call.arena.extent());
    }
    block.data() + LEAD
}

/// Counts a free against the place that allocated the block.
fn leave(call: &Call<'_>, index: usize, size: usize) {
    if let Some(book) = BOOKS.acquire().as_mut().and_then(|books| books.get_mut(&call.region))
        && let Some(Place { counts, .. }) = book.places.get_mut(index)
    {
        (counts.n_free, counts.s_free) = (counts.n_free + 1, counts.s_free + size);
        (book.busy, book.extent) = (book.busy.saturating_sub(size), call.arena.extent());
    }
}

/// Drops the counts of a region that is closing.
pub fn forget(region: usize) {
    BOOKS.acquire().map(|mut books| books.remove(&region));
}

/// Prints the summary of a region, or of all for 0, and says whether that worked.
pub fn report(region: usize, fd: c_int) -> bool {
    let Some(books) = BOOKS.acquire() else { return false };
    let mut chosen: Vec<(usize, &Book)> = Vec::new();
    let mut rows: Vec<(&[u8], u32, usize, Counts)> = Vec::new();
    let places = books.values().map(|book| book.places.len()).sum();
    if chosen.try_reserve(books.len()).and(rows.try_reserve(places)).is_err() {
        return false;
    }
    chosen.extend(books.iter().map(|(&at, book)| (at, book)).filter(|&(at, _)| region == 0 || at == region));
    chosen.sort_unstable_by_key(|&(at, _)| at);
    for &(at, book) in &chosen {
        rows.extend(book.places.iter().map(|it| (&book.names[it.name.clone()], it.line, at, it.counts)));
    }
    rows.sort_unstable_by_key(|&(file, line, at, _)| (file, line, at));

    let mut ok = print(fd, format_args!("ALLOCATION USAGE SUMMARY:{}", sum(rows.iter().map(|row| row.3))));
    for (at, Book { places, max_busy, extent, .. }) in chosen {
        let counts = sum(places.iter().map(|place| place.counts));
        ok &= print(fd, format_args!("region={at:x}:{counts}max_busy={max_busy}:extent={extent}:"));
    }
    for file in rows.chunk_by(|a, b| a.0 == b.0).filter(|file| !file[0].0.is_empty()) {
        ok &= print(fd, format_args!("file={}:{}", Text(file[0].0), sum(file.iter().map(|row| row.3))));
        for (_, line, at, counts) in file {
            ok &= print(fd, format_args!("\tline={line}:region={at:x}:{counts}"));
        }
    }
    ok
}

fn block_at(call: &Call<'_>, address: usize) -> Option<Block> {
    call.arena.block(address.wrapping_sub(LEAD), BUSY)
}

pub struct Profile;

impl Method for Profile {
    fn letter(&self) -> char {
        's'
    }

    fn allocate(&self, call: &mut Call<'_>, size: usize, align: usize) -> Result<usize, Failure> {
        let block = call.arena.allocate(size.saturating_add(LEAD), align, LEAD, call.supply)?;
        Ok(enter(call, block))
    }

    fn free(&self, call: &mut Call<'_>, address: usize) -> Result<usize, Failure> {
        let index = block_at(call, address).ok_or(Failure::BadAddress)?.next();
        let size = Best.free(call, address - LEAD)? - LEAD;
        leave(call, index, size);
        Ok(size)
    }

    fn resize(&self, call: &mut Call<'_>, address: usize, size: usize, may_move: bool) -> Option<usize> {
        let block = block_at(call, address)?;
        let (index, old) = (block.next(), block.size() - LEAD);
        let block = best::resize(call, block, size.saturating_add(LEAD), may_move)?;
        leave(call, index, old);
        Some(enter(call, block))
    }

    fn view(&self, block: Block) -> (usize, usize) {
        (block.data() + LEAD, block.size() - LEAD)
    }

    fn size(&self, call: &Call<'_>, address: usize) -> Option<usize> {
        block_at(call, address).map(|block| self.view(block).1)
    }

    fn before_clear(&self, call: &mut Call<'_>) {
        for block in call.arena.blocks().filter(|block| block.state() == BUSY) {
            leave(call, block.next(), self.view(block).1);
        }
    }
}
