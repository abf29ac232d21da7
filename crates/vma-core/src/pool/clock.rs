//! An allocator's time, by which things in all its pools age.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::policy::retention::{FRAMES_PER_TICK, FREES_PER_TICK, Moment};

#[derive(Debug, Default)]
pub(crate) struct Clock {
    frame: AtomicU64,
    frees: AtomicU64,
    has_frames: AtomicBool,
    changes: AtomicU64,
    compacted_total: AtomicU64,
}

impl Clock {
    #[inline(always)]
    pub fn frame(&self) -> u64 {
        self.frame.load(Relaxed)
    }

    /// Says whether it is time for the pools to look at their empty blocks.
    pub fn set_frame(&self, frame: u64) -> bool {
        let before = self.frame();
        self.frame.store(frame, Relaxed);
        self.has_frames.store(true, Relaxed);
        before / FRAMES_PER_TICK != frame / FRAMES_PER_TICK
    }

    /// Whether a frame index has ever been set.
    pub fn has_frames(&self) -> bool {
        self.has_frames.load(Relaxed)
    }

    /// Notes that something has spilled, or has a new claim to memory or to being moved.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, Relaxed);
    }

    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    pub fn note_compaction(&self, live: u64) {
        self.compacted_total.store(live.max(1), Relaxed);
    }

    /// The allocator's live bytes when `compact` was last called, if it ever was.
    pub fn compacted_total(&self) -> Option<u64> {
        Some(self.compacted_total.load(Relaxed)).filter(|&live| live > 0)
    }

    pub(crate) fn tick(&self) {
        self.frees.fetch_add(FREES_PER_TICK, Relaxed);
    }

    pub fn now(&self) -> Moment {
        Moment { frees: self.frees.load(Relaxed), frame: self.frame() }
    }
}
