//! What a batch has submitted, until some thread finds its fence signalled and *completes* it: that
//! copies out what was read, and gives back what the submission held.
//!
//! It belongs to the allocator, so a dropped ticket loses nothing and `close` need not reach into a
//! batch. Completing takes pools' locks, so nothing here is called under one.

mod chunk;
mod command_sets;
mod contents;
mod in_flight;
mod layouts;
mod progress;
mod remainders;

pub(crate) use chunk::{CHUNK, Chunk, Demand, Direction, Piece};
pub(crate) use contents::{Download, Sink, Submission};
pub(crate) use in_flight::{InFlight, STAGING_BOUND, Submissions, Waiters};
pub(crate) use layouts::{Change, Layouts};
pub(crate) use progress::Progress;
