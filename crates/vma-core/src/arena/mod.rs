//! Slices of a few large buffers. `resource/arena.rs` makes the buffers.

#![forbid(unsafe_code)]

mod buffers;
mod frames;
mod slice;
mod slices;
mod table;

pub(crate) use buffers::ArenaBuffer;
pub use slice::{AnyContents, Slice};
pub(crate) use slices::{LARGEST, Located, PADDED, Slices};
pub(crate) use table::{Arenas, SharedSlices};
