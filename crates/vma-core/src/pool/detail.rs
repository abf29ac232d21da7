//! What an allocation has beyond its node. A record exists only while it holds something.

use std::ffi::CStr;

use ash::vk;
use smallvec::SmallVec;

use super::forwarding::Alive;
use crate::device::Dedication;
use crate::flags::AllocationFlags as Flags;
use crate::handles::AllocationId;
use crate::policy::memory_type::Choice;

/// What keeps an allocation in its place, even once it has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pin {
    /// A live `Mapping`.
    View,
    /// A read or a write that is under way, and has the contents to itself.
    Transfer,
    /// A call of a batch that has not finished.
    Batch,
    /// A retirement, of it or of an alias, that is not yet due.
    Retired,
    /// As `Retired`, for a range or a handle that a move has replaced.
    Replaced,
    /// One of the `Batch` pins whose batch has been submitted.
    Submitted,
}

/// What the caller has said of an allocation.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Labels {
    pub name: Option<Box<str>>,
    /// The name's own bytes, where it was not given as UTF-8. They keep their address.
    pub raw_name: Option<Box<CStr>>,
    pub user_data: u64,
    pub priority: Option<f32>,
    pub movable: Option<bool>,
    /// See [`Extra::Usage`](super::Extra::Usage).
    pub usage: u64,
}

/// What is bound to an allocation besides the resources that we made.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Bindings {
    /// Whether resources that we do not know of may be.
    pub aliased: bool,
    /// Whether an image of the caller's is, which may be optimal.
    pub has_foreign_image: bool,
    /// Whether something suits its present offset only by chance.
    pub is_anchored: bool,
}

/// Counted maps, which make an allocation persistent.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct CountedMaps {
    pub count: u32,
    /// Whether it would not be persistent without them.
    pub are_sole_reason: bool,
}

/// What it takes to request an allocation's memory again, in a better type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spill {
    pub choice: Choice,
    pub dedication: Dedication,
    pub flags: Flags,
    pub priority: Option<f32>,
    pub allocate_flags: vk::MemoryAllocateFlags,
}

/// The flags that describe an allocation, and not just the call that made it.
pub(crate) const LASTING: Flags = Flags::DEDICATED_MEMORY
    .union(Flags::MAPPED)
    .union(Flags::CAN_BECOME_LOST)
    .union(Flags::CAN_ALIAS)
    .union(Flags::HOST_ACCESS);

#[derive(Debug, Default)]
pub(crate) struct Detail {
    pub labels: Labels,
    pub bindings: Bindings,
    pub maps: CountedMaps,
    /// The buffers and images that we made on it, the owner first.
    pub resources: SmallVec<[u32; 4]>,
    /// By [`Pin`], how many there are.
    pub pins: [u32; 6],
    /// Whether its owner has freed it or moved on, and only a move or a pin keeps it.
    pub is_freed: bool,
    /// The frame of the last touch, if it can become lost.
    pub touched: Option<u64>,
    /// Set while it is in a worse memory type than it asked for.
    pub spill: Option<Box<Spill>>,
    /// See `Pool::padding`.
    pub padding: Vec<u8>,
    /// Set once it has come from another pool.
    pub public_id: Option<(AllocationId, Alive)>,
    /// The id of the allocation that began here and lives in another pool. It keeps the slot, which
    /// is all that tells some shortened ids apart.
    pub forwarded_id: Option<AllocationId>,
}

impl Detail {
    /// Whether it holds anything but resources.
    #[inline(always)]
    pub(super) fn is_needed(&self) -> bool {
        // No `..`, so that a new field is not forgotten here.
        let Self {
            labels,
            bindings,
            maps,
            resources: _,
            pins,
            is_freed,
            touched,
            spill,
            padding,
            public_id,
            forwarded_id,
        } = self;
        *pins != [0; 6]
            || *is_freed
            || *labels != Labels::default()
            || *bindings != Bindings::default()
            || *maps != CountedMaps::default()
            || touched.is_some()
            || spill.is_some()
            || !padding.is_empty()
            || public_id.is_some()
            || forwarded_id.is_some()
    }
}
