//! Which empty blocks and idle mappings are kept, and for how long.
//!
//! An empty block saves a driver call if it is used again, and wastes its size
//! until then. Age is counted in frames and frees, so the same calls give the same decisions.

use super::MIB;

/// An empty block goes after this many frames unused,
const FRAMES: u64 = 200;
/// or this many frees in the whole allocator, for programs that are loading or count no frames.
const FREES: u64 = 2048;
/// Each early expiry doubles `FREES`, up to this many times.
const MOST_EARLY_EXPIRIES: u32 = 8;
/// A pool that has replaced an empty block for the same request this often running keeps its next.
const REPEATS: u32 = 6;
/// The empty blocks' ages are looked at after this many frames, or this many frees in one pool.
pub(crate) const FRAMES_PER_TICK: u64 = 32;
pub(crate) const FREES_PER_TICK: u64 = 256;
/// Blocks that nothing holds stay mapped up to this: a full-size block and some smaller ones, and a
/// sixth of a 32-bit process's address space.
pub(crate) const IDLE_MAPPINGS: u64 = 320 * MIB;

/// A point in an allocator's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment {
    pub frees: u64,
    pub frame: u64,
}

/// Why an empty block might go before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pressure {
    /// Its own pool is about to raise the peak with a block, since the empty block was no use.
    OwnPeak,
    /// Any other block is about to raise the peak.
    OtherPeak,
    /// Its heap is over its budget, or about to be.
    Budget,
}

/// An empty block that a pool gave up and might yet have used.
#[derive(Clone, Copy, Debug)]
struct Loss {
    at: Moment,
    size: u64,
    /// Whether it went for another pool's sake, and not for its age.
    was_taken: bool,
}

/// One pool's rules, and what it has learned. Loops must come to rest however long or odd they are.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Retention {
    /// The number of empty blocks that the caller wants kept, whatever their age.
    count: Option<usize>,
    /// The largest since the pool last grew.
    loss: Option<Loss>,
    /// How often it has lately had to replace an empty block that had just expired.
    early_expiries: u32,
    /// The request for which it has had to replace an empty block that was taken, and how often running.
    repeats: (u64, u32),
}

impl Retention {
    /// A pool of the caller's own block size is sized by hand, and keeps one unless told otherwise.
    pub fn new(keep_empty_blocks: Option<usize>, has_fixed_size: bool) -> Self {
        Self { count: keep_empty_blocks.or(has_fixed_size.then_some(1)), ..Self::default() }
    }

    /// How many empty blocks may be kept. The largest stay, since they serve anything.
    pub fn most(&self) -> usize {
        self.count.unwrap_or(usize::MAX)
    }

    pub fn has_expired(&self, emptied: Moment, now: Moment) -> bool {
        self.count.is_none()
            && (now.frame.abs_diff(emptied.frame) >= FRAMES
                || now.frees - emptied.frees >= self.lifetime())
    }

    /// Whether the caller has left it to us how many empty blocks are kept.
    pub fn is_automatic(&self) -> bool {
        self.count.is_none()
    }

    /// Whether empty blocks go under this pressure, the oldest first. All do rather than fail a request.
    pub fn yields_to(&self, pressure: Pressure) -> bool {
        match pressure {
            Pressure::OwnPeak => true,
            // Pools that are used in turn would otherwise take each other's blocks for ever.
            Pressure::OtherPeak => self.count.is_none() && self.repeats.1 < REPEATS,
            Pressure::Budget => self.count.is_none(),
        }
    }

    /// Notes that an empty block went for its age, or else for another pool's sake.
    pub fn note_loss(&mut self, size: u64, was_taken: bool, now: Moment) {
        let size = self.loss.map_or(size, |loss| loss.size.max(size));
        self.loss = Some(Loss { at: now, size, was_taken });
        if !was_taken {
            self.repeats = (0, 0);
        }
    }

    /// Notes that the pool has needed a new block for `size` bytes.
    pub fn note_growth(&mut self, size: u64, now: Moment) {
        let Some(loss) = self.loss.take() else { return };
        let was_missed = size <= loss.size
            && now.frame.abs_diff(loss.at.frame) < FRAMES
            && now.frees - loss.at.frees < 4 * self.lifetime();
        self.early_expiries = match (was_missed, loss.was_taken) {
            (true, false) => (self.early_expiries + 1).min(MOST_EARLY_EXPIRIES),
            (true, true) => self.early_expiries,
            (false, _) => self.early_expiries.saturating_sub(1),
        };
        self.repeats = match was_missed && loss.was_taken {
            true if self.repeats.0 == size => (size, self.repeats.1 + 1),
            true => (size, 1),
            false => (0, 0),
        };
    }

    fn lifetime(&self) -> u64 {
        FREES << self.early_expiries
    }
}

#[cfg(test)]
mod tests {
    use super::Pressure::{Budget, OtherPeak, OwnPeak};
    use super::*;

    fn at(frame: u64, frees: u64) -> Moment {
        Moment { frame, frees }
    }

    #[test]
    fn spares_expire_by_frames_or_by_frees_unless_they_are_counted() {
        for (keep, fixed, now, expired, most) in [
            (None, false, at(1199, 2047), false, usize::MAX),
            (None, false, at(1200, 0), true, usize::MAX),
            (None, false, at(1000, 2048), true, usize::MAX),
            (None, false, at(0, 0), true, usize::MAX),
            (None, true, at(9999, 9999), false, 1),
            (Some(3), false, at(9999, 9999), false, 3),
            (Some(0), true, at(9999, 9999), false, 0),
        ] {
            let retention = Retention::new(keep, fixed);
            let found = (retention.has_expired(at(1000, 0), now), retention.most());
            assert_eq!(found, (expired, most), "{keep:?} {fixed} {now:?}");
        }
    }

    #[test]
    fn counted_spares_yield_only_to_their_own_pool() {
        for (keep, expected) in [(None, [true; 3]), (Some(1), [true, false, false])] {
            let retention = Retention::new(keep, false);
            assert_eq!([OwnPeak, OtherPeak, Budget].map(|why| retention.yields_to(why)), expected);
        }
    }

    #[test]
    fn only_a_spare_that_was_soon_missed_makes_a_pool_more_patient() {
        for (size, now, lifetime) in [
            (MIB, at(0, 100), 2 * FREES),
            (MIB + 1, at(0, 100), FREES),
            (MIB, at(0, 4 * FREES), FREES),
            (MIB, at(FRAMES, 100), FREES),
        ] {
            let mut retention = Retention::default();
            retention.note_loss(MIB, false, at(0, 0));
            retention.note_growth(size, now);
            assert_eq!(retention.lifetime(), lifetime, "{size} {now:?}");
        }
    }

    #[test]
    fn only_a_loop_keeps_its_spares_from_other_pools() {
        for (sizes, yields) in [([7; 6], false), ([7, 7, 7, 8, 7, 7], true)] {
            let mut retention = Retention::default();
            for size in sizes {
                assert!(retention.yields_to(OtherPeak));
                retention.note_loss(MIB, true, at(0, 0));
                retention.note_growth(size, at(0, 0));
            }
            assert_eq!(retention.yields_to(OtherPeak), yields);
            assert!(retention.yields_to(Budget));
        }
    }
}
