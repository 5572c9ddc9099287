//! A rate limiter that worker processes share: each user gets 1,000 requests a minute, whichever
//! workers they reach. The workers are killed at random moments, and nobody gets more.
#![forbid(unsafe_code)]

mod crew;

use std::time::Duration;

use crew::{Outcome, Worker};
use shm_alloc::{Error, Heap, Map};

const LIMIT: i64 = 1000;
const USERS: [&str; 3] = ["user-1", "user-2", "user-3"];

/// A user's first request opens a window, which ends when the entry expires.
fn is_allowed(windows: &Map<i64>, user: &str) -> Result<bool, Error> {
    Ok(windows.add(user, 1, Some(Duration::from_secs(60)))? <= LIMIT)
}

fn work(heap: &Heap, _role: &str) -> Outcome {
    let (windows, served) = (Map::find(heap, "windows")?, Map::<i64>::find(heap, "served")?);
    for user in USERS.iter().cycle() {
        served.add(if is_allowed(&windows, user)? { user } else { "refused" }, 1, None)?;
    }
    Ok(())
}

fn supervise(heap: &Heap) -> Outcome {
    // With a budget, a flood of new users evicts the least active ones instead of filling the heap.
    Map::<i64>::find_or_create(heap, "windows", Some(16 << 20))?;
    let served = Map::<i64>::find_or_create(heap, "served", None)?;
    for round in 1..=10 {
        let _workers =
            [Worker::start(heap, "web")?, Worker::start(heap, "web")?, Worker::start(heap, "web")?];
        while served.get("refused")? < Some(round * 10_000) {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    for user in USERS {
        println!("{user} was served {} times", served.get(user)?.unwrap_or(0));
    }
    crew::live_blocks(heap)?;
    println!("30 kills, and {} windows are open", Map::<i64>::find(heap, "windows")?.count()?);
    Ok(())
}

fn main() -> Outcome {
    crew::main(supervise, work)
}
