//! The one way to record a copy: for reads, writes, batches and moves.
//!
//! A [`Batch`] turns each call into commands, and copies the host's data into chunks of staging
//! memory. What it submits it hands to `submission`, which sees it to its end. A read or a write by
//! itself is a batch of one.

mod batch;
mod bytes;
mod command;
mod hazards;
mod host_images;
mod images;
mod moves;
mod sequence;
mod single;
mod slices;
mod staging;
mod staging_pool;
mod texels;
mod ticket;
mod waiting;
mod windows;

pub use batch::Batch;
pub(crate) use batch::Mode;
pub(crate) use moves::End;
pub use texels::{ImageRegion, Texels};
pub use ticket::{Readback, Ticket};
