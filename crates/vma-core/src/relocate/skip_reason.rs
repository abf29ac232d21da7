//! Why an allocation stays where it is.

/// Why an allocation could not be moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SkipReason {
    /// It has its memory object to itself.
    Dedicated,
    /// It has no memory.
    Lost,
    /// A mapping of it lives.
    Pinned,
    /// Another defragmentation is moving it.
    Busy,
    /// It is bare or aliased, and neither it nor its pool was named.
    NotNamed,
    /// It is an image whose layout has not been stated, or not for each of its aspects.
    UnknownLayout,
    /// A resource on it cannot be recreated or copied: it has an unknown `pNext` chain or is
    /// unbound; or it is an image without both transfer usages, multi-planar, preinitialized,
    /// subsampled, aliased or with custom sample locations. Or the device has to copy it, and no
    /// buffer can cover its memory.
    NotCopyable,
    /// Its memory can be exported, so others may rely on its place, and it was not named.
    External,
    /// Only the device can copy it, and there is no queue that can copy.
    NoQueue,
    /// It has overrun its margin, which moving it would hide.
    Overrun,
    /// Its bytes would mean nothing in another place: it is a buffer for acceleration structures,
    /// micromaps or the like, or it holds an optimal-tiling image of the caller's.
    Opaque,
    /// It is in protected memory, which only a protected command buffer can copy.
    Protected,
    /// The queue family that would copy it is not among its concurrent sharers, or it is a
    /// multisampled depth or stencil image and that family has no graphics.
    QueueFamily,
    /// It has been set not to be movable.
    NotMovable,
}
