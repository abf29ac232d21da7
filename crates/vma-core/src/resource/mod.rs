//! Buffers and images: creating, binding, describing, exporting and destroying them.

mod create;
mod descriptions;
mod external;
mod owned;
mod records;

pub use owned::Owned;
pub(crate) use records::{ResourceRecord, Resources};
