//! What helps to find faults and waste: debug patterns, counts, summaries and recordings.

mod consumers;
mod counts;
mod guards;
mod recorder;
mod recording;

pub(crate) use counts::STAGING_NAME;
pub use recording::Recording;
