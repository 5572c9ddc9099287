//! Queues, topics, cells and maps beside their peers. `benches/README.md` has the method.
//!
//! The arguments are any of the sections' names, a number of rounds, and `only=NAME` for one contestant.

mod cell;
mod maps;
mod messages;
mod native;
mod report;

use report::Plan;

type Section = fn(&Plan);

const SECTIONS: [(&str, Section); 7] = [
    ("queue", messages::queues),
    ("topic", messages::topics),
    ("cell", cell::loads),
    ("map", maps::speed),
    ("hit-rate", maps::hit_rate),
    ("memory", maps::memory),
    ("growth", maps::growth),
];

fn main() {
    let (mut plan, mut chosen) = (Plan { rounds: 9, only: Vec::new() }, Vec::new());
    for word in std::env::args().skip(1) {
        match (word.parse(), word.strip_prefix("only="), SECTIONS.iter().find(|(name, _)| *name == word)) {
            (Ok(rounds @ 1..), ..) => plan.rounds = rounds,
            (_, Some(name), _) => plan.only.push(name.to_owned()),
            (.., Some(section)) => chosen.push(section),
            _ => {
                eprintln!(
                    "{word} is no number of rounds, no only=NAME, and none of {:?}",
                    SECTIONS.map(|(name, _)| name)
                );
                std::process::exit(2);
            }
        }
    }
    if chosen.is_empty() {
        chosen.extend(&SECTIONS);
    }
    chosen.into_iter().for_each(|(_, section)| section(&plan));
}
