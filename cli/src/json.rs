//! A survey as JSON.

use serde_json::{Value, json};
use shm_alloc::{Block, OrderStats, ProcessStats, Root};

use crate::structures::{Figure, KINDS, figures};
use crate::survey::{Survey, state_of};

/// One object, in ASCII.
pub fn render(survey: &Survey) -> String {
    let mut object = json!({ "file": survey.path.to_string_lossy() });
    for (name, _, value) in survey.totals() {
        object[name] = value.into();
    }
    object["fragmentation"] = survey.fragmentation().into();
    object["orders"] = survey.stats.orders.iter().map(order).collect();
    object["sizes"] = survey.stats.sizes.iter().map(order).collect();
    object["roots"] = survey.roots.iter().map(root).collect();
    object["processes"] = survey.stats.processes.iter().map(process).collect();
    for kind in KINDS {
        let of_kind = survey.structures.iter().map(|(name, structure)| (name, figures(structure)));
        let entry = |(name, (_, figures)): (&Vec<u8>, (_, Vec<Figure>))| {
            let mut entry = named(name);
            for (figure, _, value) in figures {
                entry[figure] = if figure == "closed" { (value == Some(1)).into() } else { value.into() };
            }
            entry
        };
        object[format!("{kind}s")] = of_kind.filter(|(_, (found, _))| *found == kind).map(entry).collect();
    }
    text(&object)
}

/// An object with `bytes` as text under `name`, and exactly under `name_hex`.
pub fn named(bytes: &[u8]) -> Value {
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    json!({ "name": String::from_utf8_lossy(bytes), "name_hex": hex })
}

/// In ASCII, and ending with a newline.
pub fn text(object: &Value) -> String {
    in_ascii(&format!("{object:#}\n"))
}

/// In ASCII, on one line.
pub fn line(value: &Value) -> String {
    in_ascii(&value.to_string())
}

/// JSON lets DEL and the controls above it stand, but terminals act on them. They occur only in strings.
fn in_ascii(json: &str) -> String {
    let mut ascii = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => ascii.push(byte.into()),
            _ => ascii += &format!("\\u{unit:04x}"),
        }
    }
    ascii
}

fn order(order: &OrderStats) -> Value {
    json!({ "block_size": order.block_size, "live_blocks": order.live_blocks, "free_blocks": order.free_blocks })
}

fn root((root, block): &(Root, Option<Block>)) -> Value {
    let mut entry = named(&root.name);
    entry["offset"] = root.offset.get().into();
    entry["block_size"] = block.map(|block| block.size).into();
    entry
}

fn process(process: &ProcessStats) -> Value {
    let mut entry = named(process.name());
    entry["pid"] = process.pid.into();
    entry["alive"] = process.alive.into();
    entry["state"] = state_of(process).into();
    entry["owned_blocks"] = process.owned_blocks.into();
    entry["owned_bytes"] = process.owned_bytes.into();
    entry
}
