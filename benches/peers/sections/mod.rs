//! The tables of the report. Each section has the session run jobs, and lays out their figures.

mod comparison;
mod crowding;
mod density;
mod properties;

use crate::chart::Group;
use crate::session::Session;

const MIB: f64 = (1 << 20) as f64;

/// Publishes the tables that the options select, and returns what the chart shows.
pub fn run(session: &mut Session) -> Vec<Group> {
    let groups = comparison::run(session);
    crowding::run(session);
    density::run(session);
    properties::run(session);
    groups
}
