//! Opens, inspects and recovers a damaged heap.
//!
//! A heap's file is megabytes of zeros, so the input is not the file but a list of wounds to the
//! metadata that a sound heap has in use. Four bytes left over cut the file short. The first byte
//! chooses the heap.

#![no_main]

#[path = "../../reliability/specimen.rs"]
mod specimen;

use std::sync::LazyLock;

use specimen::{Specimen, examine};

static SPECIMENS: LazyLock<[Specimen; 3]> =
    LazyLock::new(|| [Specimen::grow(), Specimen::of_format_1(), Specimen::of_objects()]);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((format, input)) = input.split_first() else { return };
    let specimen = &SPECIMENS[usize::from(format % 3)];
    let file = specimen.copy();
    let (wounds, rest) = input.as_chunks();
    wounds.iter().for_each(|&wound| specimen.wound(&file, wound));
    if let &[a, b, c, shift] = rest {
        file.set_len((u32::from_le_bytes([a, b, c, 0]) >> (shift % 24)).into()).unwrap();
    }
    let sound = examine(&file);
    assert!(sound || !wounds.is_empty() || rest.len() == 4, "a false alarm");
});
