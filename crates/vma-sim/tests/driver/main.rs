//! The simulator's tests, as one binary to keep the build short.
//!
//! Every `unsafe` block calls Vulkan with handles from the test's own rig. Where a call is wrong
//! on purpose it goes only to the checked simulator, which records it and carries on.
#![allow(clippy::undocumented_unsafe_blocks)]

mod barriers;
mod coherence;
mod contract;
mod create_infos;
mod emulation;
mod faults;
mod host_access;
mod latency;
mod limits;
mod opaque_contents;
mod overlapping_calls;
mod ownership;
mod profiles;
mod queue_families;
mod rig;
mod transfer_violations;
mod versions;
mod violations;
