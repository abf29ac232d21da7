//! Why blocks are mapped, and how many bytes are mapped for no reason.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::device::HostPointer;
use crate::error::Result;
use crate::policy::retention::IDLE_MAPPINGS;

/// Why a block is kept mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MapReason {
    /// An allocation made with `MAPPED`. These do not count while mappings are suspended.
    Persistent,
    /// A view or a copy.
    Temporary,
}

/// The idle mappings of all an allocator's pools.
#[derive(Debug, Default)]
pub(crate) struct IdleMappings {
    bytes: AtomicU64,
    /// Numbers them in the order in which they became idle.
    count: AtomicU64,
}

impl IdleMappings {
    pub fn are_too_many(&self) -> bool {
        self.bytes.load(Relaxed) > IDLE_MAPPINGS
    }
}

/// One block's mapping.
#[derive(Debug, Default)]
pub(crate) struct BlockMapping {
    pub pointer: Option<HostPointer>,
    /// Set while the driver maps it with the pool unlocked. Whoever needs the block shares the call.
    pub pending: Option<Arc<OnceLock<Result<HostPointer>>>>,
    pub persistent: u32,
    pub temporary: u32,
    /// Its turn, while it is idle.
    pub idle_since: Option<u64>,
    /// Whether the caller has had an address in it since it was mapped.
    pub is_exposed: bool,
}

impl BlockMapping {
    pub(crate) fn new(pointer: Option<HostPointer>) -> Self {
        Self { pointer, ..Self::default() }
    }

    pub fn pointer(&self) -> Option<HostPointer> {
        self.pointer
    }

    pub fn holds(&self, reason: MapReason) -> u32 {
        if reason == MapReason::Persistent { self.persistent } else { self.temporary }
    }

    pub fn holds_mut(&mut self, reason: MapReason) -> &mut u32 {
        if reason == MapReason::Persistent { &mut self.persistent } else { &mut self.temporary }
    }
}

/// What the mappings of one pool have in common.
pub(crate) struct Mappings {
    pub idle: Arc<IdleMappings>,
    pub is_suspended: bool,
    /// Whether dedicated memory is never left idle, since its owner may map it by itself.
    pub unmaps_dedicated: bool,
    /// Whether one of ours has taken the idle ones beyond their bound.
    pub has_overflowed: bool,
}

impl Mappings {
    pub fn new(idle: Arc<IdleMappings>, unmaps_dedicated: bool) -> Self {
        Self { idle, unmaps_dedicated, is_suspended: false, has_overflowed: false }
    }

    pub fn is_suspended(&self) -> bool {
        self.is_suspended
    }

    #[inline(always)]
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    pub fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }

    pub fn begin_idleness(&mut self, mapping: &mut BlockMapping, size: u64) {
        if mapping.idle_since.is_none() {
            mapping.idle_since = Some(self.idle.count.fetch_add(1, Relaxed));
            self.idle.bytes.fetch_add(size, Relaxed);
            self.has_overflowed |= self.idle.are_too_many();
        }
    }

    pub fn end_idleness(&self, mapping: &mut BlockMapping, size: u64) {
        if mapping.idle_since.take().is_some() {
            self.idle.bytes.fetch_sub(size, Relaxed);
        }
    }
}
