//! The figures of queues, topics and maps, for people and for machines.

use shm_alloc::Structure;

use crate::text::{count, size};

/// A figure's name in JSON, its meaning, and its value if it has one.
pub type Figure = (&'static str, &'static str, Option<u64>);

pub const KINDS: [&str; 3] = ["queue", "topic", "map"];

/// One of `KINDS`, and the figures that all of that kind have.
pub fn figures(structure: &Structure) -> (&'static str, Vec<Figure>) {
    match *structure {
        Structure::Queue { messages, capacity, closed, .. } => (
            "queue",
            vec![
                ("messages", "Messages that wait.", Some(messages)),
                ("capacity", "The most messages that can wait.", Some(capacity)),
                ("closed", "1 once the queue is closed.", Some(closed.into())),
            ],
        ),
        Structure::Topic { published, capacity, subscribers, slowest, .. } => (
            "topic",
            vec![
                ("published", "Messages that were ever published.", Some(published)),
                ("capacity", "How many messages a subscriber can be behind.", Some(capacity)),
                ("subscribers", "Subscriptions of living processes.", Some(subscribers)),
                ("slowest_pid", "The process that is furthest behind.", slowest.map(|(pid, _)| pid.into())),
                ("slowest_lag", "By how many messages.", slowest.map(|(_, lag)| lag)),
            ],
        ),
        Structure::Map { entries, bytes, max_bytes, evictions, .. } => (
            "map",
            vec![
                ("entries", "Entries, with expired ones that have yet to be removed.", Some(entries)),
                ("bytes", "What they count against the budget.", Some(bytes)),
                ("max_bytes", "The budget.", max_bytes),
                ("evictions", "Entries that were ever evicted before they expired.", Some(evictions)),
            ],
        ),
        _ => ("", Vec::new()),
    }
}

pub fn describe(structure: &Structure) -> String {
    match *structure {
        Structure::Queue { messages, capacity, closed, .. } => {
            format!(
                "{}queue, {messages} of {}",
                if closed { "closed " } else { "" },
                count(capacity, "message")
            )
        }
        Structure::Topic { published, subscribers, slowest, .. } => {
            let slowest =
                slowest.map_or(String::new(), |(pid, lag)| format!(", slowest {pid} is {lag} behind"));
            format!("topic, {published} published, {}{slowest}", count(subscribers, "subscriber"))
        }
        Structure::Map { entries, bytes, max_bytes, evictions, .. } => {
            let cache = max_bytes.map_or(String::new(), |budget| {
                format!(" of {}, {}", size(budget), count(evictions, "eviction"))
            });
            format!("map, {} in {}{cache}", count(entries, "key"), size(bytes))
        }
        _ => String::new(),
    }
}
