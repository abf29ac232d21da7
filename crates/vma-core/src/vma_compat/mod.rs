//! What VMA's C interface needs. For `vma-c`; nothing here is promised.

mod allocator;
mod key;
mod resources;
mod settings;
mod virtual_block;

pub use crate::device::RawInfo;
pub use crate::stats::Counts;
pub use allocator::{Place, VmaAllocator};
pub use key::Key;
pub use settings::Settings;
