//! Buffers and images: creating, binding, describing, exporting and destroying them.

mod arena;
mod binding;
mod create;
mod descriptions;
mod external;
mod moving;
mod owned;

pub use arena::{Arena, ArenaInfo};
pub use owned::Owned;
