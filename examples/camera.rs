//! Camera frames go to several viewers with no copy. A recorder gets every frame, and a preview skips
//! those that it is too slow for. Viewers are killed while they hold frames, and no frame leaks.
#![forbid(unsafe_code)]

mod crew;

use std::time::Duration;

use crew::{Outcome, Worker};
use shm_alloc::{Heap, ShmArc, ShmBox, Topic, WhenSlow};

/// Brightness, row by row.
type Frame = [[u8; 1280]; 720];

fn view(heap: &Heap, role: &str) -> Outcome {
    let when_slow = if role == "recorder" { WhenSlow::Wait } else { WhenSlow::DropOldest };
    let frames = Topic::<Frame>::find(heap, "frames")?.subscribe_from_last(when_slow)?;
    loop {
        let frame = frames.recv()?;
        std::thread::sleep(Duration::from_millis(if role == "recorder" { 1 } else { 10 }));
        if frame.iter().any(|row| row[0] != frame[0][0]) || role == "recorder" && frames.missed() > 0 {
            return Err("a frame changed or was lost".into());
        }
    }
}

fn film(heap: &Heap) -> Outcome {
    let (frames, mut shot) = (Topic::<Frame>::find_or_create(heap, "frames", 4)?, 0u32);
    for _ in 0..5 {
        let _viewers = [
            Worker::start(heap, "recorder")?,
            Worker::start(heap, "preview")?,
            Worker::start(heap, "preview")?,
        ];
        while frames.subscribers() < 3 {
            std::thread::sleep(Duration::from_millis(1));
        }
        for _ in 0..40 {
            let mut frame = ShmBox::<Frame>::zeroed(heap)?;
            frame.as_flattened_mut().fill(shot as u8);
            frames.publish(&ShmArc::from_box(frame)?)?;
            shot += 1;
        }
    }
    crew::live_blocks(heap)?;
    // Whoever comes late can still have the last frame.
    let last = frames.subscribe_from_last(WhenSlow::DropOldest)?.recv()?[0][0];
    println!("{shot} frames, 15 kills, and the last frame is number {last}");
    println!("{} frame is live", heap.stats().shared_values);
    Ok(())
}

fn main() -> Outcome {
    crew::main(film, view)
}
