//! How large an arena's buffers are, and how many it keeps.

use super::{KIB, MIB};

/// No buffer is larger than this, but for one slice's own. Dynamic offsets have 32 bits.
const CEILING: u64 = 64 * MIB;
/// A per-frame arena starts smaller, since it has a buffer for each frame in flight.
const FIRST: u64 = MIB;
const FIRST_IN_FRAME: u64 = 64 * KIB;
/// A per-frame arena keeps room for the most that it has needed in one or two spans of this many frames.
const SPAN: u32 = 32;

/// The next buffer of an arena that has `held` bytes.
pub(crate) fn next_size(held: u64) -> u64 {
    (held / 2).clamp(FIRST, CEILING)
}

/// Whether a buffer that has become empty stays, beside `held` bytes of others of which none is empty.
pub(crate) fn keeps_spare(size: u64, held: u64) -> bool {
    size <= 2 * next_size(held)
}

/// The next buffer for a frame that has filled `held` bytes, after one that took `last`.
pub(crate) fn next_size_in_frame(held: u64, last: u64) -> u64 {
    held.max(last.saturating_sub(held)).clamp(FIRST_IN_FRAME, CEILING).next_power_of_two()
}

/// The most that a per-frame arena's frames in flight have lately needed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    peaks: [u64; 2],
    frames: u32,
}

impl Demand {
    /// Counts a frame, at whose end the slices in flight filled so many bytes of so many buffers.
    pub fn note(&mut self, bytes: u64, buffers: u64) {
        self.frames = (self.frames + 1) % SPAN;
        if self.frames == 0 {
            self.peaks = [0, self.peaks[0]];
        }
        self.peaks[0] = self.peaks[0].max(bytes.saturating_add(buffers * FIRST_IN_FRAME));
    }

    /// The bytes to keep. Doubling may take twice the need, and frames differ as much again.
    pub fn allowance(&self) -> u64 {
        self.peaks[0].max(self.peaks[1]).saturating_mul(4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_grow_in_proportion_up_to_the_ceiling() {
        assert_eq!([0, 8 * MIB, u64::MAX].map(next_size), [MIB, 4 * MIB, CEILING]);
        let table = [
            (0, 0, 64 * KIB),
            (MIB, 0, MIB),
            (0, 3 * MIB, 4 * MIB),
            (MIB, 3 * MIB, 2 * MIB),
            (u64::MAX, 0, CEILING),
        ];
        for (held, last, expected) in table {
            assert_eq!(next_size_in_frame(held, last), expected, "{held} {last}");
        }
        assert!(keeps_spare(MIB, 0) && !keeps_spare(8 * MIB, 4 * MIB));
    }

    #[test]
    fn a_spike_is_remembered_for_one_span_at_least_and_two_at_most() {
        for before in 0..SPAN {
            let mut demand = Demand::default();
            (0..before).for_each(|_| demand.note(0, 0));
            demand.note(MIB, 0);
            let is_remembered = |_: &u32| {
                demand.note(0, 0);
                demand.allowance() > 0
            };
            assert!(
                (SPAN..2 * SPAN).contains(&((0..999).take_while(is_remembered).count() as u32))
            );
        }
    }
}
