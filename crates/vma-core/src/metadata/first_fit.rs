//! The lowest gap that fits a request, in logarithmic time.
//!
//! Size classes know neither addresses nor what alignment takes from a gap. An index here knows
//! both, for one alignment and resource kind: a treap by address in which each entry holds the
//! largest usable size below it. An index is built when first asked, catches up only when asked
//! again, and is dropped once catching up would cost more than building it anew.

use super::ranges::{NIL, Ranges, Slot, Spot};
use super::{Request, ResourceKind, Zone};

const MAX_INDEXES: usize = 32;

#[derive(Clone, Debug, Default)]
pub(super) struct FirstFit {
    indexes: Vec<Index>,
}

impl FirstFit {
    /// Notes that the gaps of two nodes have changed.
    #[inline(always)]
    pub fn changed(&mut self, ranges: &Ranges, first: Slot, second: Slot) {
        if !self.indexes.is_empty() {
            self.note(ranges.slots(), first, second);
        }
    }

    #[cold]
    fn note(&mut self, slots: Slot, first: Slot, second: Slot) {
        self.indexes.retain_mut(|index| {
            index.pending.extend([first, second]);
            index.pending.len() <= slots as usize
        });
    }

    pub fn covers(&self, request: &Request) -> bool {
        self.indexes.iter().any(|index| index.serves(request))
    }

    pub fn find(&mut self, ranges: &Ranges, zone: Zone, request: &Request) -> Option<Spot> {
        let position = self.indexes.iter().position(|index| index.serves(request));
        let position = position.unwrap_or_else(|| {
            if self.indexes.len() == MAX_INDEXES {
                self.indexes.remove(0);
            }
            self.indexes.push(Index::new(ranges, zone, request));
            self.indexes.len() - 1
        });
        let index = &mut self.indexes[position];
        index.catch_up(ranges, zone);
        let before = index.lowest(request.size)?;
        ranges.fit(before, request).map(|offset| Spot { before, offset })
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    block: u32,
    offset: u64,
    /// The largest request that fits this gap; 0 when the slot is not in the tree.
    room: u64,
    /// The largest `room` in this subtree.
    most: u64,
    left: Slot,
    right: Slot,
}

#[derive(Clone, Debug)]
struct Index {
    alignment: u64,
    kind: ResourceKind,
    root: Slot,
    entries: Vec<Entry>,
    pending: Vec<Slot>,
}

/// A fixed pseudo-random rank, which keeps the treap shallow.
fn priority(slot: Slot) -> u32 {
    let mixed = (slot ^ slot >> 15).wrapping_mul(0x2c1b_3c6d);
    let mixed = (mixed ^ mixed >> 12).wrapping_mul(0x297a_2d39);
    mixed ^ mixed >> 15
}

impl Index {
    fn new(ranges: &Ranges, zone: Zone, request: &Request) -> Self {
        Self {
            alignment: request.alignment,
            kind: request.kind,
            root: NIL,
            entries: Vec::new(),
            pending: ranges.nodes_in(zone).collect(),
        }
    }

    fn serves(&self, request: &Request) -> bool {
        (self.alignment, self.kind) == (request.alignment, request.kind)
    }

    fn entry(&self, slot: Slot) -> &Entry {
        &self.entries[slot as usize]
    }

    fn key(&self, slot: Slot) -> (u32, u64, Slot) {
        (self.entry(slot).block, self.entry(slot).offset, slot)
    }

    fn catch_up(&mut self, ranges: &Ranges, zone: Zone) {
        self.entries.resize(ranges.slots() as usize, Entry::default());
        while let Some(slot) = self.pending.pop() {
            let node = &ranges[slot];
            // The slot may have gone on to a node of the other zone.
            let is_ours = node.is_placed() && ranges.indexed_in(node.block) == zone;
            let space = is_ours.then(|| ranges.room(slot, slot, self.alignment, self.kind));
            let room = space.flatten().map_or(0, |(_, room)| room);
            let old = *self.entry(slot);
            if (old.room, old.block, old.offset) == (room, node.block, node.offset) {
                continue;
            }
            if old.room != 0 {
                self.root = self.remove(self.root, slot);
            }
            let (block, offset) = (node.block, node.offset);
            self.entries[slot as usize] =
                Entry { block, offset, room, most: room, left: NIL, right: NIL };
            if room != 0 {
                self.root = self.insert(self.root, slot);
            }
        }
    }

    fn lowest(&self, size: u64) -> Option<Slot> {
        let mut slot = self.root;
        while self.entry(slot).most >= size {
            let entry = self.entry(slot);
            slot = match () {
                () if self.entry(entry.left).most >= size => entry.left,
                () if entry.room >= size => return Some(slot),
                () => entry.right,
            };
        }
        None
    }

    fn join(&mut self, left: Slot, slot: Slot, right: Slot) -> Slot {
        let below = self.entry(left).most.max(self.entry(right).most);
        let entry = &mut self.entries[slot as usize];
        (entry.left, entry.right, entry.most) = (left, right, entry.room.max(below));
        slot
    }

    fn insert(&mut self, tree: Slot, slot: Slot) -> Slot {
        if tree == NIL || priority(slot) > priority(tree) {
            let (low, high) = self.split(tree, slot);
            return self.join(low, slot, high);
        }
        self.descend(tree, slot, Self::insert)
    }

    fn remove(&mut self, tree: Slot, slot: Slot) -> Slot {
        if tree == slot {
            return self.merge(self.entry(tree).left, self.entry(tree).right);
        }
        self.descend(tree, slot, Self::remove)
    }

    /// Applies `change` to the child of `tree` on the side where `slot` belongs.
    fn descend(
        &mut self,
        tree: Slot,
        slot: Slot,
        change: impl Fn(&mut Self, Slot, Slot) -> Slot,
    ) -> Slot {
        let Entry { mut left, mut right, .. } = *self.entry(tree);
        if self.key(slot) < self.key(tree) {
            left = change(self, left, slot);
        } else {
            right = change(self, right, slot);
        }
        self.join(left, tree, right)
    }

    /// The entries of `tree` below and above `pivot`.
    fn split(&mut self, tree: Slot, pivot: Slot) -> (Slot, Slot) {
        if tree == NIL {
            return (NIL, NIL);
        }
        let Entry { left, right, .. } = *self.entry(tree);
        if self.key(tree) < self.key(pivot) {
            let (low, high) = self.split(right, pivot);
            (self.join(left, tree, low), high)
        } else {
            let (low, high) = self.split(left, pivot);
            (low, self.join(high, tree, right))
        }
    }

    fn merge(&mut self, low: Slot, high: Slot) -> Slot {
        if low == NIL || high == NIL {
            low | high
        } else if priority(low) > priority(high) {
            let right = self.merge(self.entry(low).right, high);
            self.join(self.entry(low).left, low, right)
        } else {
            let left = self.merge(low, self.entry(high).left);
            self.join(left, high, self.entry(high).right)
        }
    }
}
