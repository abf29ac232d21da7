//! The word that a pool keeps in each node: how the host may reach the allocation, and where the
//! rest of what is known about it is. It is packed so that a node fills one cache line.

use crate::flags::{AllocationFlags as Flags, MemoryUsage};
use crate::options::AllocationOptions;

/// How the host may reach an allocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    /// Only through `read` and `write`.
    Copied = 0,
    Mappable = 1,
    /// It has had a view, so the host's cache may hold writes to it.
    Viewed = 2,
    /// It keeps its block mapped.
    Persistent = 3,
}

/// What there is to know beyond the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extra {
    None,
    /// Nothing but the resource that it was made for.
    Owner(u32),
    Detail(u32),
    /// Nothing but the usage of a resource that is the caller's, for dumps.
    Usage(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PackedState {
    pub access: Access,
    /// Whether it was made for the host to read and write by itself, with no queue.
    pub is_direct: bool,
    pub extra: Extra,
}

const OWNER: u32 = 1;
const DETAIL: u32 = 2;
const USAGE: u32 = 3;
/// What a record's number stays below.
pub(crate) const EXTRA_LIMIT: u64 = 1 << 27;

impl PackedState {
    /// What an allocation starts with.
    #[inline(always)]
    pub fn first(options: &AllocationOptions) -> Self {
        use MemoryUsage::{CpuOnly, CpuToGpu, GpuToCpu};
        let is_for_host = options.flags.intersects(Flags::HOST_ACCESS)
            | matches!(options.memory_usage, CpuOnly | CpuToGpu | GpuToCpu);
        Self {
            access: if options.allow_mapping() { Access::Mappable } else { Access::Copied },
            is_direct: is_for_host
                & !options.flags.contains(Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD),
            extra: Extra::None,
        }
    }

    /// Keys have 27 bits: that many records and their nodes would take over 16 GiB.
    #[inline(always)]
    pub fn pack(self) -> u32 {
        let extra = match self.extra {
            Extra::None => 0,
            Extra::Owner(key) => key << 2 | OWNER,
            Extra::Detail(key) => key << 2 | DETAIL,
            Extra::Usage(bits) => bits << 2 | USAGE,
        };
        extra << 3 | u32::from(self.is_direct) << 2 | self.access as u32
    }

    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        use Access::{Copied, Mappable, Persistent, Viewed};
        Self {
            access: [Copied, Mappable, Viewed, Persistent][word as usize % 4],
            is_direct: word & 4 != 0,
            extra: match word >> 3 & 3 {
                OWNER => Extra::Owner(word >> 5),
                DETAIL => Extra::Detail(word >> 5),
                USAGE => Extra::Usage(word >> 5),
                _ => Extra::None,
            },
        }
    }

    /// Whether a word is that of an allocation which has this record and has had no view.
    #[inline(always)]
    pub fn is_only(word: u32, extra: Extra) -> bool {
        word | 5 == Self { access: Access::Mappable, is_direct: true, extra }.pack()
    }
}
