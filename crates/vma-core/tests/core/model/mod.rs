//! Runs lists of operations, and checks each against a model that shares no code with the
//! allocator. The property tests and the fuzz targets both use it.

pub mod commands;
pub mod operation;
pub mod pool;
mod pool_moves;
mod pool_requests;
pub mod setup;
mod space;
pub mod virtual_block;
pub mod wishes;
