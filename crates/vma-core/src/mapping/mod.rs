//! The host's access to memory: mapping, flushing and invalidating.

mod access;
mod blocks;
mod counted;
mod typed;
mod unlocked;

pub use access::Mapping;
pub(crate) use access::{PinGuard, part, unless_whole};
