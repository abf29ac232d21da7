//! The planner's working copy of some blocks, in which it tries placements out.

use super::layout::{BlockLayout, Item, PlannedMove, Room};
use crate::metadata::{Placement, Ranges, Request, Slot, Spot, Strategy, Tlsf, Zone, window};

/// Holes beside which `Room::Nearby` looks, and how many of them any search compares.
const NEARBY_HOLES: usize = 48;
const PATIENCE: usize = 24;
/// Further holes that `Room::Anywhere` may look at in all, for each allocation in the kept blocks.
const CREDIT: usize = 4;

#[derive(Clone, Copy, Default)]
struct Note<'a> {
    /// The allocation, while it is where the pool has it.
    original: Option<&'a Item>,
    /// The pool's node at or just above this one.
    hint: Slot,
}

/// Blocks are numbered in the order added, which is the order that `MinOffset` prefers.
pub(super) struct Scratch<'a> {
    ranges: Ranges,
    tlsf: Tlsf,
    notes: Vec<Note<'a>>,
    block_ids: Vec<u32>,
    /// What is left of `CREDIT`, which keeps a plan's cost linear.
    credit: usize,
}

impl<'a> Scratch<'a> {
    pub fn new(granularity: u64) -> Self {
        Self {
            ranges: Ranges::new(granularity),
            tlsf: Tlsf::new(Zone::Main),
            notes: Vec::new(),
            block_ids: Vec::new(),
            credit: 0,
        }
    }

    /// A copy of `blocks`, with room for `more` allocations.
    pub fn of(granularity: u64, blocks: &'a [BlockLayout], more: usize) -> Self {
        let mut scratch = Self::new(granularity);
        let nodes = blocks.iter().map(|block| block.items.len() + 1).sum::<usize>() + more;
        scratch.ranges.reserve(nodes);
        scratch.notes.reserve(nodes + nodes / 8);
        blocks.iter().for_each(|block| scratch.add(block, &block.items));
        scratch
    }

    /// Adds a block that holds `items`.
    pub fn add(&mut self, block: &BlockLayout, items: impl IntoIterator<Item = &'a Item>) {
        let edge = self.ranges.add_block(self.block_ids.len() as u32, block.size, Zone::Main);
        self.block_ids.push(block.id);
        self.note(edge, Note { original: None, hint: block.edge });
        for item in items {
            let slot = self.ranges.create(item.request.size, 1, Some(item.request.kind));
            self.ranges.edit().link(slot, Spot { before: edge, offset: item.offset });
            self.tlsf.list(&mut self.ranges.edit(), slot);
            self.note(slot, Note { original: Some(item), hint: item.slot });
            self.credit += CREDIT;
        }
        self.tlsf.list(&mut self.ranges.edit(), edge);
    }

    fn note(&mut self, slot: Slot, note: Note<'a>) {
        if self.notes.len() <= slot as usize {
            self.notes.resize(self.ranges.slots() as usize, Note::default());
        }
        self.notes[slot as usize] = note;
    }

    /// A hole for an item, and the number of its block.
    pub fn find(&mut self, item: &Item, strategy: Strategy) -> Option<(usize, Spot)> {
        let spot = self.tlsf.find(&self.ranges, &item.request.with_strategy(strategy))?;
        Some((self.ranges[spot.before].block as usize, spot))
    }

    /// Takes a hole for an item. Its old place is not given up.
    pub fn place(&mut self, item: &Item, spot: Spot) -> PlannedMove {
        self.occupy(item, spot.offset, spot, item.request.size)
    }

    fn occupy(&mut self, item: &Item, offset: u64, spot: Spot, size: u64) -> PlannedMove {
        let slot = self.ranges.create(size, 1, Some(item.request.kind));
        self.tlsf.insert(&mut self.ranges, slot, spot, false);
        let hint = self.notes[spot.before as usize].hint;
        self.note(slot, Note { original: None, hint });
        item.moved_to(self.block_ids[self.ranges[slot].block as usize], offset, hint)
    }

    /// Places an item over smaller ones, which go to `displaced` and need places of their own.
    pub fn displace(
        &mut self,
        item: &Item,
        room: Room,
        mut displaced: impl FnMut(&'a Item),
    ) -> Option<PlannedMove> {
        let (ranges, request): (_, &Request) = (&self.ranges, &item.request);
        let holes = match room {
            Room::None => return None,
            Room::Nearby => NEARBY_HOLES,
            Room::Anywhere => NEARBY_HOLES + self.credit,
        };
        let removable = |slot: Slot| {
            let original = self.notes[slot as usize].original;
            original.is_some_and(|other| other.is_movable() && other.request.size < request.size)
        };
        // From the hole itself the window grows upwards; from the node below, downwards too.
        let mut seen = 0usize;
        let seeds = self
            .tlsf
            .widest(ranges)
            .take(holes)
            .inspect(|_| seen += 1)
            .flat_map(|slot| [slot, ranges[slot].prev]);
        let around = |seed, limit| window::around(ranges, seed, request, &removable, limit);
        let window = window::cheapest(ranges, seeds, 2 * PATIENCE, around)?;
        self.credit = self.credit.saturating_sub(seen.saturating_sub(NEARBY_HOLES));
        let offset = ranges.fit_across(window.first, window.after, request)?;
        // What the displaced leave over is not handed out, or moves could wait for each other.
        let (mut start, mut end) = (offset, offset + request.size);
        for slot in window.slots(ranges) {
            let other = self.notes[slot as usize].original?;
            (start, end) = (start.min(other.offset), end.max(other.end()));
            self.tlsf.remove(&mut self.ranges, slot);
            self.ranges.discard(slot);
            displaced(other);
        }
        Some(self.occupy(item, offset, Spot { before: window.after, offset: start }, end - start))
    }
}
