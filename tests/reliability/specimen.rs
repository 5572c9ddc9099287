//! A lived-in heap to damage, and the calls that must survive it. The fuzz target uses this file too.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::FromRawFd;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use shm_alloc::{Creation, Fit, Heap, Offset, Options};

/// No power of two, so that the tree has three levels and slots outside the heap.
pub const CAPACITY: u64 = 9 << 20;
const PAGE: usize = 4096;
/// Each table of the format starts on a multiple of this.
const TABLE_ALIGN: u64 = 1 << 16;

/// The metadata of a heap in use: small, large, tight, owned, cached and free blocks, and two processes.
/// In a copy both are dead, so opening it has work to do.
pub struct Specimen {
    len: u64,
    /// The pages that are not all zeros, by position.
    pages: BTreeMap<u64, Vec<u8>>,
    /// The positions of the nonzero words, table by table, so that small tables get their share.
    targets: Vec<Vec<u64>>,
}

/// One change to the metadata. Every value is valid.
pub type Wound = [u8; 12];

impl Specimen {
    pub fn grow() -> Self {
        let first = Options::new().size(CAPACITY).anonymous().unwrap();
        let second = Options::new().open_fd(first.fd().unwrap()).unwrap();
        for (order, count) in
            [(4, 300), (5, 9), (6, 70), (10, 200), (13, 50), (15, 5), (16, 5), (17, 3), (19, 1)]
        {
            let allocate = |index: usize| match index % 5 {
                1 => second.allocate_owned(1 << order),
                2 => first.allocate(3 << (order - 2)),
                _ => first.allocate(1 << order),
            };
            let blocks: Vec<Offset> = (0..count).map(|index| allocate(index).unwrap()).collect();
            for (index, &block) in blocks.iter().enumerate().filter(|(index, _)| index % 3 == 2) {
                // SAFETY: nothing uses the block.
                unsafe { [&first, &second][index % 2].free(block) }.unwrap();
            }
        }
        let tight = Options::new().fit(Fit::Tight).open_fd(first.fd().unwrap()).unwrap();
        for size in [48, 48, 96, 3000, 48_000, 48_000, 3 << 16, 17 << 16] {
            tight.allocate(size).unwrap();
        }
        drop(tight);
        Self::of(&first, false)
    }

    /// A heap that the first release wrote, which is upgraded when a copy is opened.
    pub fn of_format_1() -> Self {
        Self::of(&unpacked(include_bytes!("../fixtures/format-1.mixed.heap.gz")), false)
    }

    /// A heap with every kind of object. Its blocks are wounded too, since the structures lie in them.
    pub fn of_objects() -> Self {
        Self::of(&unpacked(include_bytes!("../fixtures/format-2.objects.heap.gz")), true)
    }

    fn of(heap: &Heap, with_blocks: bool) -> Self {
        heap.check().unwrap();
        let file = File::from(heap.fd().unwrap().try_clone_to_owned().unwrap());
        let start = heap.base().addr().get() - heap.mapping().addr().get();
        let mut metadata = vec![0; if with_blocks { file.metadata().unwrap().len() as usize } else { start }];
        file.read_exact_at(&mut metadata, 0).unwrap();
        let used = |bytes: &[u8]| bytes.iter().any(|&byte| byte != 0);
        let pages = (0..).step_by(PAGE).zip(metadata.chunks(PAGE)).filter(|(_, page)| used(page));
        let mut targets = BTreeMap::<u64, Vec<u64>>::new();
        for (at, _) in (0..).step_by(8).zip(metadata.chunks(8)).filter(|(_, word)| used(word)) {
            targets.entry(at / TABLE_ALIGN).or_default().push(at);
        }
        Self {
            len: file.metadata().unwrap().len(),
            pages: pages.map(|(at, page)| (at, page.to_vec())).collect(),
            targets: targets.into_values().collect(),
        }
    }

    /// A sound copy in a memfd.
    pub fn copy(&self) -> File {
        let file = memfd();
        file.set_len(self.len).unwrap();
        self.pages.iter().for_each(|(&at, page)| file.write_all_at(page, at).unwrap());
        file
    }

    /// Changes a word that is in use, or one near it.
    pub fn wound(&self, file: &File, wound: Wound) {
        let [table, low, high, how, value @ ..] = wound;
        let pick = |table: u8, index: [u8; 2]| {
            let words = &self.targets[usize::from(table) % self.targets.len()];
            words[usize::from(u16::from_le_bytes(index)) % words.len()]
        };
        let near = [0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 4, 8, -1, -2][usize::from(how >> 4)];
        let at = pick(table, [low, high]).saturating_add_signed(8 * near);
        let old = read_word(file, at);
        let with_byte = |byte: u8| {
            let mut bytes = old.to_ne_bytes();
            bytes[usize::from(value[0] % 8)] = byte;
            u64::from_ne_bytes(bytes)
        };
        let new = match how % 8 {
            0 => old ^ 1 << (value[0] % 64),
            1 => with_byte(value[1]),
            2 => with_byte(value[1] % 32),
            3 => old.wrapping_add_signed(i64::from(value[1] as i8) << (value[0] % 8 * 8)),
            4 => 0,
            5 => u64::MAX,
            6 => read_word(file, pick(table, [value[0], value[1]])),
            _ => u64::from_le_bytes(value),
        };
        file.write_all_at(&new.to_ne_bytes(), at).unwrap();
    }
}

fn unpacked(bytes: &[u8]) -> Heap {
    let file = memfd();
    let mut gzip = Command::new("gzip");
    let mut gzip = gzip.arg("-d").stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).spawn().unwrap();
    gzip.stdin.take().unwrap().write_all(bytes).unwrap();
    assert!(gzip.wait().unwrap().success());
    Options::new().read_only(true).open_fd(file).unwrap()
}

fn memfd() -> File {
    // SAFETY: the name is a C string.
    let fd = unsafe { libc::memfd_create(c"specimen".as_ptr(), libc::MFD_CLOEXEC) };
    assert!(fd >= 0);
    // SAFETY: the descriptor is new.
    unsafe { File::from_raw_fd(fd) }
}

pub fn read_word(file: &File, at: u64) -> u64 {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, at).unwrap();
    u64::from_ne_bytes(bytes)
}

/// Runs every inspection, and returns whether `check` passed.
fn inspect(heap: &Heap) -> bool {
    let stats = heap.stats();
    assert!(stats.live_bytes + stats.free_bytes + stats.lost_bytes <= stats.capacity);
    let (blocks, last) = heap.blocks().fold((0, None), |(count, _), block| (count + 1, Some(block)));
    let in_areas: u64 = heap.areas().map(|area| area.live_blocks).sum();
    let found = last.map(|block| heap.block_at(block.offset).ok());
    heap.roots().iter().for_each(|root| _ = heap.structure(root));
    assert_eq!((heap.sites(), heap.blocks_with_holders().count() as u64).1, blocks);
    let sound = heap.check().is_ok();
    if sound {
        assert_eq!((blocks, in_areas), (stats.live_blocks, stats.live_blocks));
        assert_eq!(found, last.map(Some));
    }
    sound
}

/// Opens and inspects a file for reading, then for writing, and recovers it. Returns whether it
/// was sound at first.
pub fn examine(file: &File) -> bool {
    let open =
        |read_only: bool| Options::new().creation(Creation::OpenExisting).read_only(read_only).open_fd(file);
    let sound = open(true).is_ok_and(|heap| inspect(&heap));
    if let Ok(heap) = open(false) {
        heap.recover().unwrap();
        inspect(&heap);
    }
    sound
}
