//! Freeing later.

mod pins;
mod queue;

pub use queue::After;
pub(crate) use queue::Retirements;
