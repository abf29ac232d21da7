//! What submitted transfers hold until the device has finished with them.

mod chunk;
mod command_sets;
mod in_flight;
mod part;
mod progress;

pub(crate) use chunk::{CHUNK, Chunk, Demand, Direction, Piece};
pub(crate) use in_flight::{STAGING_BOUND, Transfers};
pub(crate) use part::{Download, Engagement, Part, Sink};
pub(crate) use progress::Progress;
pub use progress::{Readback, Ticket};
