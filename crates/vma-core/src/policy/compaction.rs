//! When waste is worth copies, which blocks are emptied, and how much one call may move.
//!
//! Waste that is about to be used again is not worth a driver call, and we cannot tell it from waste
//! that will stay. So it is acted on once its bytes times the frames that it has lasted come to what
//! acting costs: large waste goes at once, and small waste if it persists.

use super::{KIB, MIB};

/// A call moves at most this many bytes unless told otherwise, and this many allocations.
pub(crate) const DEFAULT_STEP: u64 = 16 * MIB;
const MOST_MOVES: u32 = 1024;
/// A new block is a multiple of this, and no smaller gain is worth a move.
const UNIT: u64 = 256 * KIB;
/// Waste that has lasted this many frames is taken to stay.
const LASTING: u64 = 16;

/// Whether an allocator that holds `reserved` bytes for `live` ones has any reason to look further.
pub(crate) fn is_wasteful(reserved: u64, live: u64) -> bool {
    reserved.saturating_sub(live) > live / 10
}

/// Whether a pool's free bytes are enough to count the frames for which they last.
pub(crate) fn is_sparse(free: u64, live: u64) -> bool {
    free > live / 12
}

/// Whether a block that has been empty for so many frames goes.
pub(crate) fn is_idle(size: u64, frames: u64, live: u64) -> bool {
    frames > 0 && size.saturating_mul(frames) >= live / 5
}

/// Whether so many steps are unfinished that the program must be outrunning the device. Each holds
/// its old memory, so another would only add to the waste.
pub(crate) fn is_too_far_ahead(unfinished: usize, frames_in_use: u64) -> bool {
    unfinished as u64 > frames_in_use.max(2)
}

/// What one call may still move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allowance {
    step: u64,
    /// What this call has moved, and what earlier ones moved beyond their steps.
    spent: u64,
    moves: u32,
}

impl Allowance {
    pub fn new(step: u64, debt: u64) -> Self {
        Self { step, spent: debt, moves: 0 }
    }

    /// What is larger than a step moves alone.
    pub fn allows(&self, size: u64) -> bool {
        let fits = self.spent.saturating_add(size) <= self.step && self.moves < MOST_MOVES;
        fits || (self.spent == 0 && self.step > 0)
    }

    pub fn spend(&mut self, size: u64) {
        (self.spent, self.moves) = (self.spent.saturating_add(size), self.moves + 1);
    }

    /// What later calls have to make up for.
    pub fn debt(&self) -> u64 {
        self.spent.saturating_sub(self.step)
    }
}

/// An open block that is not empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockUse {
    pub key: u32,
    pub size: u64,
    pub used: u64,
    /// False if it is known to hold something that cannot move.
    pub may_empty: bool,
}

/// The circumstances in which a pool's blocks are emptied.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Goal {
    /// The live bytes of the whole allocator, and how many more it could reserve below its peak.
    pub live: u64,
    pub headroom: u64,
    /// The frames for which the pool has been sparse.
    pub waited: u64,
    /// Whether the heap is short of room, so that any gain is worth its copies.
    pub is_urgent: bool,
    /// Whether what finds no hole may get a new block.
    pub may_grow: bool,
}

impl Goal {
    /// The bytes won by copying `moved` out of blocks of `freed` bytes, if that is worth it, and the
    /// size of a new block for the `left_over` that finds no hole.
    pub fn trade(&self, freed: u64, moved: u64, left_over: u64) -> Option<(u64, u64)> {
        let size = left_over.checked_next_multiple_of(UNIT)?;
        let gain = freed.checked_sub(size)?;
        // The new block comes before the old ones go, which may raise the peak for lasting waste alone.
        let beyond_peak = if self.waited >= LASTING { gain } else { 0 };
        let may_add =
            size == 0 || self.may_grow && size <= self.headroom.saturating_add(beyond_peak);
        let cost = (self.live / 4).saturating_add(moved.saturating_mul(2));
        let repays = gain >= UNIT.max(self.live / 64).max(moved / 4)
            && gain.saturating_mul(self.waited) >= cost;
        (may_add && (repays || self.is_urgent)).then_some((gain, size))
    }

    /// The blocks to empty, the sparsest first, and at most `most`. `spare` is the room in empty ones.
    pub fn choose(&self, blocks: &mut [BlockUse], spare: u64, most: usize) -> Vec<u32> {
        const WHOLE: u128 = 1 << 32;
        let fullness = |block: &BlockUse| u128::from(block.used) * WHOLE / u128::from(block.size);
        let fullest = match self.waited {
            _ if self.is_urgent => WHOLE,
            LASTING.. => WHOLE * 3 / 4,
            _ => WHOLE / 2,
        };
        blocks.sort_by_key(|block| (fullness(block), block.key));
        let mut room =
            blocks.iter().map(|block| block.size - block.used).fold(spare, u64::saturating_add);
        let (mut chosen, mut freed, mut moved, mut best) = (Vec::new(), 0u64, 0u64, (0, 0));
        for block in
            blocks.iter().filter(|block| block.may_empty && fullness(block) <= fullest).take(most)
        {
            let sums = (freed.saturating_add(block.size), moved.saturating_add(block.used));
            // A closed block serves no request, so few are closed ahead of their moves.
            if sums.1 > DEFAULT_STEP && best.1 > 0 {
                break;
            }
            let left = room - (block.size - block.used);
            // Holes are never filled to the last byte.
            let trade = self.trade(sums.0, sums.1, sums.1.saturating_sub(left - left / 8));
            // What the others have no room for may itself have room for them.
            if trade.is_none() && self.is_urgent {
                continue;
            }
            (room, (freed, moved)) = (left, sums);
            chosen.push(block.key);
            if let Some((gain, _)) = trade.filter(|it| it.0 > best.0) {
                best = (gain, chosen.len());
            }
        }
        chosen.truncate(best.1);
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEADY: Goal =
        Goal { live: 100 * MIB, headroom: 100 * MIB, waited: 1, is_urgent: false, may_grow: true };

    /// Blocks as `(size, used)` in MiB. A key is an index.
    fn chosen(goal: Goal, blocks: &[(u64, u64)], stuck: Option<u32>) -> Vec<u32> {
        let block = |(key, &(size, used))| BlockUse {
            key,
            size: size * MIB,
            used: used * MIB,
            may_empty: stuck != Some(key),
        };
        goal.choose(&mut Vec::from_iter((0..).zip(blocks).map(block)), 0, usize::MAX)
    }

    #[test]
    fn blocks_are_emptied_once_their_waste_repays_the_copies() {
        let waited = |waited| Goal { waited, ..STEADY };
        let urgent = Goal { is_urgent: true, may_grow: false, ..STEADY };
        let table: [(Goal, &[_], &[u32]); 12] = [
            (STEADY, &[(64, 60), (64, 2)], &[1]),
            (STEADY, &[(64, 60), (8, 2)], &[]),
            (waited(4), &[(64, 60), (8, 2)], &[1]),
            (waited(999), &[(64, 60), (1, 0)], &[]),
            (STEADY, &[(64, 8), (64, 4), (64, 40)], &[1, 0]),
            (waited(15), &[(64, 40), (64, 40)], &[]),
            (waited(16), &[(64, 40), (64, 40)], &[0]),
            (waited(999), &[(64, 56), (64, 56)], &[]),
            (Goal { headroom: 0, ..STEADY }, &[(256, 8)], &[]),
            (Goal { headroom: 0, ..waited(16) }, &[(256, 8)], &[0]),
            (Goal { may_grow: false, ..waited(16) }, &[(256, 8)], &[]),
            (urgent, &[(64, 56), (64, 56)], &[]),
        ];
        for (goal, blocks, expected) in table {
            assert_eq!(chosen(goal, blocks, None), expected, "{goal:?} {blocks:?}");
        }
        assert_eq!(chosen(urgent, &[(64, 58), (4, 3)], None), [1]);
        assert_eq!(chosen(urgent, &[(224, 96), (16, 16)], None), [1]);
        assert_eq!(chosen(STEADY, &[(64, 8), (64, 4), (64, 40)], Some(1)), [0]);
    }

    #[test]
    fn an_empty_block_goes_the_sooner_the_more_of_the_total_it_is() {
        for (size, frames, goes) in
            [(100, 0, false), (20, 1, true), (10, 1, false), (10, 2, true), (1, 19, false)]
        {
            assert_eq!(is_idle(size * MIB, frames, 100 * MIB), goes, "{size} {frames}");
        }
    }

    #[test]
    fn what_is_larger_than_a_step_moves_alone_and_is_made_up_for() {
        let (mut debt, mut left, mut calls) = (0, vec![4, 35, 4, 4], Vec::new());
        while !left.is_empty() {
            let (mut allowance, mut moved) = (Allowance::new(10, debt), 0);
            while let Some(size) = left.pop_if(|size| allowance.allows(*size)) {
                allowance.spend(size);
                moved += size;
            }
            debt = allowance.debt();
            calls.push(moved);
        }
        assert_eq!(calls, [8, 35, 0, 0, 4]);
        assert!(!Allowance::new(0, 0).allows(1));
    }
}
