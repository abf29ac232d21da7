//! Buffers and images: creating, binding, describing, exporting and destroying them.

mod binding;
mod create;
mod descriptions;
mod external;
mod moving;
mod owned;

pub use owned::Owned;
