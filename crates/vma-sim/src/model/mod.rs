//! The model of a GPU's memory: its bytes as the host and the device see them, its limits, failures
//! and counts. It knows nothing of handle tables, resources or commands.

pub mod contents;
pub mod counters;
pub mod faults;
pub mod limits;
pub mod logs;
mod noise;
pub mod ranges;
pub mod stamps;
pub mod storage;
