//! Running a trial at the points of every scene.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::scenes::SCENES;
use crate::stage::{Operation, Scene, Stage};

/// One place in one scene.
#[derive(Clone, Copy)]
pub struct Point {
    pub scene: &'static Scene,
    has_cache: bool,
    /// The steps of the operation that come before it.
    pub steps: u32,
}

impl Point {
    pub fn stage(self) -> (Stage, Operation) {
        self.scene.stage(self.has_cache)
    }
}

/// The steps to try: one in every `stride`, from a start that `seed` varies.
pub fn sample(stride: u32, seed: u32) -> impl Iterator<Item = u32> {
    ((seed.wrapping_mul(0x9e37_79b1) >> 8) % stride..).step_by(stride as usize)
}

/// Calls `trial` at one point in every `stride`, until it says that the operation ended first. It
/// names the first point of each scene that fails. `CRASH_SCENE` selects scenes by part of their name.
pub fn at_points(what: &str, stride: u32, wanted: fn(&Scene) -> bool, mut trial: impl FnMut(Point) -> bool) {
    let chosen = std::env::var("CRASH_SCENE").unwrap_or_default();
    let scenes = SCENES.iter().filter(|scene| wanted(scene) && scene.name.contains(&chosen));
    let variants = scenes.flat_map(|scene| [(scene, false), (scene, true)]);
    let (mut points, mut failures) = (0, Vec::new());
    for (seed, (scene, has_cache)) in (0..).zip(variants.filter(|&(scene, cache)| scene.attached || !cache)) {
        for steps in sample(stride, seed) {
            let outcome = catch_unwind(AssertUnwindSafe(|| trial(Point { scene, has_cache, steps })));
            if let Err(cause) = &outcome {
                let text = cause.downcast_ref::<String>().map(String::as_str);
                let text = text.or(cause.downcast_ref::<&str>().copied()).unwrap_or_default();
                failures.push(format!("{:?}, cache: {has_cache}, step {steps}: {text}", scene.name));
            }
            if !outcome.unwrap_or(false) {
                assert!(steps > 0 || !failures.is_empty(), "{:?} takes no step", scene.name);
                break;
            }
            points += 1;
        }
    }
    println!("{what}: {points} points");
    assert!(failures.is_empty(), "{what} fails in\n{}", failures.join("\n"));
}
