//! What a run has learnt of one pool, which narrows its later plans.
//!
//! Later plans refine the first by moving allocations again. That pays only while the program is
//! steady. If it goes on allocating, or ignores moves by chance, each plan would undo the last.

use super::layout::Mobility;
use crate::metadata::Slot;

/// With more than one move in so many ignored, a plan is seldom carried out whole.
const TOLERANCE: u64 = 16;

#[derive(Clone, Copy, Debug, Default)]
struct Record {
    generation: u32,
    has_moved: bool,
    was_ignored: bool,
    is_settled: bool,
}

#[derive(Debug, Default)]
pub(crate) struct History {
    /// By slot.
    records: Vec<Option<Record>>,
    /// Whether a plan has seen the pool, so that an allocation with no record is a newcomer.
    pub has_planned: bool,
    has_newcomers: bool,
    moved: u64,
    moved_again: usize,
    ignored: u64,
    /// Whether the caller has both moved and ignored some allocation.
    has_wavered: bool,
}

impl History {
    fn get(&self, slot: Slot, generation: u32) -> Option<Record> {
        self.records.get(slot as usize)?.filter(|record| record.generation == generation)
    }

    fn record(&mut self, slot: Slot, generation: u32) -> &mut Record {
        if self.records.len() <= slot as usize {
            self.records.resize(slot as usize + 1, None);
        }
        let entry = &mut self.records[slot as usize];
        entry.take_if(|record| record.generation != generation);
        entry.get_or_insert(Record { generation, ..Record::default() })
    }

    /// Lets the next plan take in all that has come since the first.
    pub fn admit_newcomers(&mut self) {
        (self.has_planned, self.has_newcomers) = (false, false);
    }

    /// Notes that an allocation is not to be offered again.
    pub fn settle(&mut self, slot: Slot, generation: u32) {
        self.record(slot, generation).is_settled = true;
    }

    pub fn note_moved(&mut self, slot: Slot, generation: u32) {
        let record = self.record(slot, generation);
        let before = std::mem::replace(record, Record { has_moved: true, ..*record });
        self.moved += 1;
        self.moved_again += usize::from(before.has_moved);
        self.has_wavered |= before.was_ignored;
    }

    /// Says whether it is the first time.
    pub fn note_ignored(&mut self, slot: Slot, generation: u32) -> bool {
        let record = self.record(slot, generation);
        let before = std::mem::replace(record, Record { was_ignored: true, ..*record });
        self.ignored += 1;
        self.has_wavered |= before.has_moved;
        !before.was_ignored
    }

    pub fn has_moved(&self, slot: Slot, generation: u32) -> bool {
        self.get(slot, generation).is_some_and(|record| record.has_moved)
    }

    fn ignores_often(&self) -> bool {
        self.ignored * TOLERANCE > self.ignored + self.moved
    }

    /// A caller who always ignores the same allocations does not: plans can work around those.
    pub fn ignores_by_chance(&self) -> bool {
        self.ignores_often() && self.has_wavered
    }

    pub fn is_steady(&self) -> bool {
        !self.has_newcomers && !self.ignores_by_chance()
    }

    /// How many allocations the next pass may move again, while that could be in vain. It doubles
    /// with each pass, so ignoring by chance shows early and a steady caller loses few passes.
    pub fn trial_size(&self) -> Option<usize> {
        self.ignores_often().then_some(self.moved_again + 2)
    }

    /// Whether an allocation may be in the next plan, if its owner allows that.
    pub fn mobility(
        &mut self,
        (slot, generation): (Slot, u32),
        moves_once: bool,
        allowed: impl FnOnce() -> Mobility,
    ) -> Mobility {
        let record = match self.get(slot, generation) {
            Some(record) => record,
            // A run that chased newcomers would last as long as they came.
            None if self.has_planned => {
                // The run's own reservations are new too, but cannot move.
                self.has_newcomers = self.has_newcomers || allowed() != Mobility::Fixed;
                return Mobility::Fixed;
            }
            None => *self.record(slot, generation),
        };
        let stays = record.is_settled || (moves_once && record.has_moved);
        if stays { Mobility::Fixed } else { allowed() }
    }
}
