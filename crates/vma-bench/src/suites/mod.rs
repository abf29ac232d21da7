//! The suites: which implementations meet on which workloads.

mod allocator;
mod cliffs;
pub mod defrag;
mod threads;
pub mod virtual_block;

use crate::Bench;

type Suite = fn(&mut Bench) -> anyhow::Result<()>;

pub const ALL: [(&str, Suite); 4] = [
    ("virtual", virtual_block::run),
    ("allocator", allocator::run),
    ("defrag", defrag::run),
    ("cliffs", cliffs::run),
];
