//! The one way that bytes move on the device: for reads, writes, batches and defragmentation.
//!
//! A [`Batch`] turns each call into commands, and copies the host's data into chunks of staging
//! memory. What it submits it hands to the allocator's `in_flight`, which sees it to its end. A read
//! or a write by itself is a batch of one.

mod batch;
mod bytes;
mod command;
mod hazards;
mod images;
mod moves;
mod sequence;
mod single;
mod staging;
mod staging_pool;
mod texels;
mod ticket;
mod windows;

pub use batch::Batch;
pub(crate) use moves::{Copies, DeviceCopies};
pub use texels::{ImageRegion, Texels};
pub use ticket::{Readback, Ticket};
