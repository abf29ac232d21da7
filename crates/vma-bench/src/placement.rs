//! Checks placements against an interval map that shares no code with any allocator.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::workload::Op;

/// Where an allocation went. In a virtual block the memory is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub memory: u64,
    pub offset: u64,
}

pub struct Checker {
    granularity: u64,
    /// The size of the block, where it is known.
    limit: u64,
    live: BTreeMap<Place, Op>,
    places: Vec<Option<Place>>,
}

impl Checker {
    pub fn new(slots: usize, granularity: u64, limit: Option<u64>) -> Self {
        let limit = limit.unwrap_or(u64::MAX);
        Self { granularity, limit, live: BTreeMap::new(), places: vec![None; slots] }
    }

    /// Records an allocation. It may take the place of those whose slots `is_lost` names.
    pub fn insert(&mut self, op: &Op, place: Place, is_lost: impl Fn(u32) -> bool) -> Result<()> {
        let (size, offset, alignment) = (op.size, place.offset, op.alignment());
        ensure!(offset.is_multiple_of(alignment), "offset {offset} is not aligned to {alignment}");
        let inside = offset.checked_add(size).is_some_and(|end| end <= self.limit);
        ensure!(inside, "{size} bytes at {offset} pass the end of the block");
        while let Some((other, fault)) = self.clash(op, place) {
            ensure!(is_lost(other), "{size} bytes at {offset} {fault}");
            self.remove(other);
        }
        self.live.insert(place, *op);
        self.places[op.slot as usize] = Some(place);
        Ok(())
    }

    pub fn remove(&mut self, slot: u32) {
        if let Some(place) = self.places[slot as usize].take() {
            self.live.remove(&place);
        }
    }

    /// The slot of a neighbour that is in the way, and how.
    fn clash(&self, op: &Op, place: Place) -> Option<(u32, &'static str)> {
        let below = self.live.range(..place).next_back().map(|old| (old, (&place, op), old.1.slot));
        let above = self.live.range(place..).next().map(|old| ((&place, op), old, old.1.slot));
        below.into_iter().chain(above).find_map(|((low, first), (high, second), slot)| {
            let last = low.offset + first.size - 1;
            let same_page = last / self.granularity == high.offset / self.granularity;
            if low.memory != high.memory {
                None
            } else if last >= high.offset {
                Some((slot, "overlap a live allocation"))
            } else {
                (same_page && first.image != second.image)
                    .then_some((slot, "share a page with the other kind of resource"))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Memory 1 holds a buffer from 1000 to 1100, in slot 0.
    fn checker() -> Checker {
        let mut checker = Checker::new(2, 1024, Some(4096));
        checker.insert(&Op::buffer(100, 1), Place { memory: 1, offset: 1000 }, |_| false).unwrap();
        checker
    }

    fn fault(op: Op, memory: u64, offset: u64) -> String {
        let result = checker().insert(&Op { slot: 1, ..op }, Place { memory, offset }, |_| false);
        result.err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn an_overlap_of_one_byte_or_more_is_caught() {
        for (size, offset) in [(10, 991), (10, 1099), (10, 1000), (10, 1050), (500, 900)] {
            assert!(fault(Op::buffer(size, 1), 1, offset).contains("overlap"), "{offset}");
        }
    }

    #[test]
    fn touching_ranges_and_other_memory_pass() {
        for (memory, offset) in [(1, 990), (1, 1100), (0, 1000), (2, 1000)] {
            assert_eq!(fault(Op::buffer(10, 1), memory, offset), "");
        }
    }

    #[test]
    fn misalignment_and_overrunning_the_block_are_caught() {
        assert!(fault(Op::buffer(10, 256), 1, 128).contains("not aligned"));
        assert!(fault(Op::buffer(10, 1), 1, 4087).contains("end of the block"));
    }

    #[test]
    fn an_image_may_not_share_a_page_with_a_buffer() {
        assert!(fault(Op::image(10, 1), 1, 2047).contains("share a page"));
        assert!(fault(Op::image(10, 1), 1, 0).contains("share a page"));
        assert_eq!(fault(Op::image(10, 1), 1, 2048), "");
    }

    #[test]
    fn a_freed_or_lost_range_may_be_taken() {
        let (op, place) = (Op { slot: 1, ..Op::buffer(10, 1) }, Place { memory: 1, offset: 1050 });
        assert!(checker().insert(&op, place, |slot| slot == 0).is_ok());
        let mut checker = checker();
        checker.remove(0);
        assert!(checker.insert(&op, place, |_| false).is_ok());
    }
}
