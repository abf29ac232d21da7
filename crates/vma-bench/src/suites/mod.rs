//! The suites: which implementations meet on which workloads.

mod allocator;
pub mod arenas;
mod cliffs;
pub mod compaction;
pub mod defrag;
pub mod drivers;
pub mod renderers;
pub mod threads;
pub mod virtual_block;

use crate::Bench;
use renderers::VARIANTS;

type Suite = fn(&mut Bench) -> anyhow::Result<()>;

pub const ALL: [(&str, Suite); 15] = [
    (renderers::SUITE, renderers::run),
    (VARIANTS[0].0, renderers::run_variant::<0>),
    (VARIANTS[1].0, renderers::run_variant::<1>),
    (VARIANTS[2].0, renderers::run_variant::<2>),
    (VARIANTS[3].0, renderers::run_variant::<3>),
    (renderers::FROM_C, renderers::run_from_c),
    (compaction::SUITES[0].0, compaction::run::<0>),
    (compaction::SUITES[1].0, compaction::run::<1>),
    (compaction::SUITES[2].0, compaction::run::<2>),
    (arenas::SUITE, arenas::run),
    (drivers::SUITE, drivers::run),
    ("virtual", virtual_block::run),
    ("allocator", allocator::run),
    ("defrag", defrag::run),
    ("cliffs", cliffs::run),
];
