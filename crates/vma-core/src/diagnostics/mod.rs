//! What helps to find faults and waste: debug patterns, counts, summaries and recordings.

mod consumers;
mod counts;
mod guards;
mod recorder;
mod recording;

pub(crate) use consumers::{Scope, Summaries};
pub(crate) use guards::Guards;
pub(crate) use recorder::Recorder;
pub use recording::Recording;
