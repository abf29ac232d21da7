//! The one way to free later: a pin keeps a range, and the queue says when the pin goes.

mod after;
mod pins;
mod queue;

pub use after::After;
pub(crate) use after::Counter;
pub(crate) use pins::{Part, PinnedRange};
pub(crate) use queue::Retirements;
