//! A range of one of an arena's buffers.

use ash::vk;

use crate::handles::Contents;

/// A range of a buffer, from an [`Arena`](crate::Arena). It never moves.
///
/// It owns nothing and may be copied. It is checked on each use, so one that has ended gives an error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[must_use = "it is needed to free the range"]
pub struct Slice {
    pub(crate) arena: u64,
    pub(crate) generation: u64,
    pub(crate) handle: vk::Buffer,
    pub(crate) offset: u64,
    pub(crate) size: u64,
    /// Its node and that node's generation; or in a per-frame arena, its buffer's key and round.
    pub(crate) key: u32,
    pub(crate) stamp: u32,
}

impl Slice {
    /// Its buffer, which other slices share.
    #[inline]
    pub fn handle(&self) -> vk::Buffer {
        self.handle
    }

    /// Its offset in that buffer.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The size that was asked for.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Names its buffer. Unlike a handle's value, it never repeats within an allocator.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation
    }
}

/// What can be read, written, filled and copied. An allocation's id, a buffer's id and a [`Slice`]
/// each convert to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AnyContents {
    /// An allocation or a buffer.
    Whole(Contents),
    /// A part of an arena's buffer.
    Slice(Slice),
}

impl<T: Into<Contents>> From<T> for AnyContents {
    fn from(contents: T) -> Self {
        Self::Whole(contents.into())
    }
}

impl From<Slice> for AnyContents {
    fn from(slice: Slice) -> Self {
        Self::Slice(slice)
    }
}
