//! The model of a GPU's memory: its bytes as the host and the device see them, its limits, failures
//! and counts. It knows nothing of handle tables, resources or commands.

pub mod counters;
pub mod faults;
pub mod logs;
pub mod storage;
