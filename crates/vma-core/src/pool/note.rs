//! The word that a pool keeps in each node: how the host may reach the allocation, and where the
//! rest of what is known about it is. It is packed so that a node fills one cache line.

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

impl Access {
    /// What an allocation starts with.
    #[inline(always)]
    pub(super) fn of(options: &AllocationOptions) -> Self {
        if options.allow_mapping() { Self::Mappable } else { Self::Copied }
    }
}

/// What there is to know beyond the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Record {
    None,
    /// Nothing but the resource that it was made for.
    Owner(u32),
    Detail(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Note {
    pub access: Access,
    pub record: Record,
}

const OWNER: u32 = 1;
const DETAIL: u32 = 2;

impl Note {
    /// Keys have 28 bits: that many records and their nodes would take over 32 GiB.
    #[inline(always)]
    pub fn pack(self) -> u32 {
        let record = match self.record {
            Record::None => 0,
            Record::Owner(key) => key << 2 | OWNER,
            Record::Detail(key) => key << 2 | DETAIL,
        };
        record << 2 | self.access as u32
    }

    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        use Access::{Copied, Mappable, Persistent, Viewed};
        Self {
            access: [Copied, Mappable, Viewed, Persistent][word as usize % 4],
            record: match word >> 2 & 3 {
                OWNER => Record::Owner(word >> 4),
                DETAIL => Record::Detail(word >> 4),
                _ => Record::None,
            },
        }
    }

    /// Whether a word is that of an allocation which has this record and has had no view.
    #[inline(always)]
    pub fn is_only(word: u32, record: Record) -> bool {
        word | 1 == Self { access: Access::Mappable, record }.pack()
    }
}
