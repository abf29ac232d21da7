//! What a caller asks of the metadata.

/// How a pool or a virtual block places its allocations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Two-level segregated fit: any order of allocation and freeing, with little waste.
    #[default]
    Tlsf,
    /// Each allocation after the last: free-at-once, stack, double stack or ring buffer.
    Linear,
    /// Sizes rounded up to powers of two.
    Buddy,
}

/// What will be bound to an allocation. It decides which neighbours may share a page of
/// `bufferImageGranularity`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum ResourceKind {
    /// Anything; it shares a page with nothing.
    #[default]
    Unknown = 1,
    /// A buffer.
    Buffer = 2,
    /// An image with linear tiling.
    ImageLinear = 4,
    /// An image with optimal tiling.
    ImageOptimal = 5,
}

impl ResourceKind {
    pub(crate) fn is_linear(self) -> bool {
        matches!(self, Self::Buffer | Self::ImageLinear)
    }

    #[inline(always)]
    pub(crate) fn conflicts_with(self, neighbour: Option<Self>) -> bool {
        neighbour.is_some_and(|other| {
            self == Self::Unknown || other == Self::Unknown || self.is_linear() != other.is_linear()
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Strategy {
    Balanced,
    MinMemory,
    MinTime,
    MinOffset,
}

/// A set of blocks. A request is placed only among the blocks of its own zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Zone {
    #[default]
    Main,
    Apart,
    /// The blocks that are being emptied, whichever zone they belong to.
    Closed,
}

impl Zone {
    pub fn other(self) -> Self {
        if self == Self::Main { Self::Apart } else { Self::Main }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// At least 1, and with the debug margin.
    pub size: u64,
    /// At least 1. Only virtual TLSF blocks are given one that is not a power of two.
    pub alignment: u64,
    pub kind: ResourceKind,
    pub strategy: Strategy,
    /// From the upper stack of a linear block.
    pub upper: bool,
    pub zone: Zone,
}

impl Request {
    #[inline(always)]
    pub fn new(size: u64, alignment: u64, kind: ResourceKind) -> Self {
        Self { size, alignment, kind, strategy: Strategy::Balanced, upper: false, zone: Zone::Main }
    }

    pub fn with_strategy(self, strategy: Strategy) -> Self {
        Self { strategy, ..self }
    }
}
