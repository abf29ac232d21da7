//! An allocator's time, by which things in all its pools age.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::policy::retention::{FRAMES_PER_TICK, FREES_PER_TICK, Moment};

#[derive(Debug, Default)]
pub(crate) struct Clock {
    frame: AtomicU64,
    frees: AtomicU64,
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
        before / FRAMES_PER_TICK != frame / FRAMES_PER_TICK
    }

    pub(crate) fn tick(&self) {
        self.frees.fetch_add(FREES_PER_TICK, Relaxed);
    }

    pub fn now(&self) -> Moment {
        Moment { frees: self.frees.load(Relaxed), frame: self.frame() }
    }
}
