//! Decisions, from plain numbers. Nothing here calls the driver, takes a lock or reads a clock.
//!
//! | file | decides |
//! | --- | --- |
//! | `memory_type` | which memory type comes next |
//! | `ladder` | what a pool tries, in which order, and so when memory is dedicated |
//! | `growth` | which requests live apart, and how large the next block is |
//! | `compaction` | when waste is worth copies, and which blocks are emptied |
//! | `residency` | what spills to worse memory, and what comes back |
//! | `retention` | which empty block or idle mapping goes, and when |
//! | `trend` | when large requests keep growing |
//! | `arena` | how large an arena's buffers are, and how many it keeps |

#![forbid(unsafe_code)]

pub(crate) mod arena;
pub(crate) mod compaction;
pub(crate) mod growth;
pub(crate) mod ladder;
pub(crate) mod memory_type;
pub(crate) mod residency;
pub(crate) mod retention;
pub(crate) mod trend;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// What the automatic sizes of blocks save.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// Memory: blocks start small and grow in proportion to the pool.
    #[default]
    Memory,
    /// Driver calls: blocks start large and double.
    FewestCalls,
}
