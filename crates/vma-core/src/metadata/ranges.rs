//! The allocations of a set of blocks in address order: the store that every algorithm shares.
//!
//! A node is one allocation together with the free gap in front of it. Each block is a circular
//! list closed by an *edge*, a node of size 0 at the block's end that owns the last gap:
//!
//! ```text
//!   |  gap  |#### a ####|## b ##|   gap   |### c ###|     gap     | edge
//!   '------ node -------'- node -'------- node -----'---- node ----'
//! ```
//!
//! Free ranges need no nodes of their own, and freeing merges them with one addition.

use std::ops::{Index, IndexMut};

use super::{Motion, Request, ResourceKind, Zone};

/// The index of a node. It stays the same when defragmentation moves the allocation.
pub(crate) type Slot = u32;

/// No node. Slot 0 exists and absorbs writes, which spares the lists a branch.
pub(crate) const NIL: Slot = 0;

/// Slots are made ready this many at a time.
const BATCH: usize = 32;

#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    pub offset: u64,
    /// Includes the debug margin.
    pub size: u64,
    /// Free bytes between the previous node and `offset`.
    pub gap: u64,
    pub alignment: u64,
    /// Neighbours by address; `prev` is `NIL` when the node has no place in a block.
    pub prev: Slot,
    pub next: Slot,
    /// Neighbours in the free list of `class`.
    pub list_prev: Slot,
    pub list_next: Slot,
    /// Changes whenever the slot's allocation ends, so that stale handles are caught.
    pub generation: u32,
    pub block: u32,
    /// The owner's word for what else it knows; 0 for nothing.
    pub packed: u32,
    pub class: u16,
    /// `None` for anything but an allocation.
    pub kind: Option<ResourceKind>,
    pub motion: Motion,
}

const _: () = assert!(size_of::<Node>() == 64);

impl Node {
    pub fn is_edge(&self) -> bool {
        self.size == 0
    }

    pub fn is_placed(&self) -> bool {
        self.prev != NIL
    }

    pub fn gap_start(&self) -> u64 {
        self.offset - self.gap
    }

    pub fn end(&self) -> u64 {
        self.offset + self.size
    }
}

/// A place for an allocation: at `offset`, in the gap of the node `before`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Spot {
    pub before: Slot,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BlockEntry {
    /// `NIL` if there is no such block.
    edge: Slot,
    zone: Zone,
    /// The zone whose index has its gaps: its own, unless it is closed.
    pub indexed_in: Zone,
    /// The bytes of its allocations. See `counts_use`.
    pub used: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Ranges {
    nodes: Vec<Node>,
    /// Unused slots, chained through `next`.
    vacant: Slot,
    /// By block id.
    blocks: Vec<BlockEntry>,
    /// bufferImageGranularity less one.
    page_mask: u64,
    /// Whether each block's `used` is kept true.
    pub(super) counts_use: bool,
}

/// The nodes, borrowed for a change. Unlike the `Vec`, this stays in registers between writes.
pub(crate) struct Nodes<'a>(&'a mut [Node]);

macro_rules! index_by_slot {
    ($type:ty, $field:tt) => {
        impl Index<Slot> for $type {
            type Output = Node;

            #[inline(always)]
            fn index(&self, slot: Slot) -> &Node {
                &self.$field[slot as usize]
            }
        }

        impl IndexMut<Slot> for $type {
            #[inline(always)]
            fn index_mut(&mut self, slot: Slot) -> &mut Node {
                &mut self.$field[slot as usize]
            }
        }
    };
}

index_by_slot!(Ranges, nodes);
index_by_slot!(Nodes<'_>, 0);

impl Nodes<'_> {
    /// Puts `slot` at `spot`, splitting the gap there in two.
    #[inline(always)]
    pub fn link(&mut self, slot: Slot, spot: Spot) {
        let size = self[slot].size;
        let after = &mut self[spot.before];
        let (prev, block, gap) = (after.prev, after.block, spot.offset - after.gap_start());
        after.gap -= gap + size;
        after.prev = slot;
        self[prev].next = slot;
        let node = &mut self[slot];
        (node.offset, node.gap, node.block) = (spot.offset, gap, block);
        (node.prev, node.next) = (prev, spot.before);
    }

    /// Takes `slot` out of its block and returns the node whose gap has absorbed it.
    #[inline(always)]
    pub fn unlink(&mut self, slot: Slot) -> Slot {
        let node = &mut self[slot];
        let (prev, next, freed) = (node.prev, node.next, node.gap + node.size);
        node.prev = NIL;
        self[prev].next = next;
        let after = &mut self[next];
        after.prev = prev;
        after.gap += freed;
        next
    }
}

/// Bytes from `start` to the next multiple of `alignment`.
#[inline(always)]
fn padding(start: u64, alignment: u64) -> u64 {
    let mask = alignment - 1;
    if alignment & mask == 0 {
        start.wrapping_neg() & mask
    } else {
        (alignment - start % alignment) % alignment
    }
}

impl Ranges {
    pub fn new(granularity: u64) -> Self {
        Self {
            nodes: vec![Node::default()],
            vacant: NIL,
            blocks: Vec::new(),
            page_mask: granularity - 1,
            counts_use: false,
        }
    }

    pub fn page_mask(&self) -> u64 {
        self.page_mask
    }

    /// One more than the highest slot ever used.
    pub fn slots(&self) -> Slot {
        self.nodes.len() as Slot
    }

    /// The node of a handle, unless the handle is stale.
    #[inline(always)]
    pub fn current(&self, slot: Slot, generation: u32) -> Option<&Node> {
        self.nodes.get(slot as usize).filter(|node| node.generation == generation)
    }

    /// Takes a slot for a node that has no place yet.
    #[inline(always)]
    pub fn create(&mut self, size: u64, alignment: u64, kind: Option<ResourceKind>) -> Slot {
        if self.vacant == NIL {
            self.add_slots();
        }
        let slot = self.vacant;
        let node = &mut self.nodes[slot as usize];
        self.vacant = node.next;
        node.size = size;
        node.alignment = alignment;
        node.kind = kind;
        slot
    }

    /// Makes room for `nodes` more at once.
    pub fn reserve(&mut self, nodes: usize) {
        self.nodes.reserve_exact(nodes + BATCH);
    }

    #[cold]
    fn add_slots(&mut self) {
        let len = self.nodes.len();
        if len + BATCH > self.nodes.capacity() {
            // Doubling a large table would waste more than the nodes themselves take.
            self.nodes.reserve_exact((len / 3).max(len.clamp(12 * BATCH, 1024)));
        }
        let end = Slot::try_from(len + BATCH).expect("2^32 nodes would take 256 GiB");
        self.vacant = len as Slot;
        let next = (self.vacant + 1..end).chain([NIL]);
        self.nodes.extend(next.map(|next| Node { next, ..Node::default() }));
    }

    /// Gives back the slot of a node that has no place.
    #[inline(always)]
    pub fn discard(&mut self, slot: Slot) {
        let node = &mut self.nodes[slot as usize];
        node.generation = node.generation.wrapping_add(1);
        node.kind = None;
        (node.packed, node.motion) = (0, Motion::Idle);
        node.next = self.vacant;
        self.vacant = slot;
    }

    #[inline(always)]
    pub fn edit(&mut self) -> Nodes<'_> {
        Nodes(&mut self.nodes)
    }

    /// Adds an empty block and returns its edge.
    pub fn add_block(&mut self, block: u32, size: u64, zone: Zone) -> Slot {
        let edge = self.create(0, 1, None);
        let node = &mut self[edge];
        (node.offset, node.gap, node.block) = (size, size, block);
        (node.prev, node.next) = (edge, edge);
        if self.blocks.len() <= block as usize {
            self.blocks.resize(block as usize + 1, BlockEntry::default());
        }
        self.blocks[block as usize] = BlockEntry { edge, zone, indexed_in: zone, used: 0 };
        edge
    }

    pub fn remove_block(&mut self, block: u32) {
        let edge = std::mem::replace(&mut self.blocks[block as usize].edge, NIL);
        self[edge].prev = NIL;
        self.discard(edge);
    }

    /// The edge of a block, or `NIL` if there is no such block.
    #[inline]
    pub fn edge(&self, block: u32) -> Slot {
        self.blocks.get(block as usize).map_or(NIL, |entry| entry.edge)
    }

    #[inline(always)]
    pub fn zone(&self, block: u32) -> Zone {
        self.blocks[block as usize].zone
    }

    #[inline(always)]
    pub fn indexed_in(&self, block: u32) -> Zone {
        self.blocks[block as usize].indexed_in
    }

    pub fn used(&self, block: u32) -> u64 {
        self.blocks[block as usize].used
    }

    #[inline(always)]
    pub(super) fn entry(&mut self, block: u32) -> &mut BlockEntry {
        &mut self.blocks[block as usize]
    }

    /// The nodes of a zone's blocks.
    pub fn nodes_in(&self, zone: Zone) -> impl Iterator<Item = Slot> + '_ {
        self.blocks()
            .filter(move |&block| self.indexed_in(block) == zone)
            .flat_map(|block| self.walk(block))
    }

    pub fn blocks(&self) -> impl Iterator<Item = u32> + '_ {
        (0..self.blocks.len() as u32).filter(|&block| self.edge(block) != NIL)
    }

    /// The nodes of a block by address, its edge last.
    pub fn walk(&self, block: u32) -> impl Iterator<Item = Slot> + '_ {
        let edge = self.edge(block);
        std::iter::successors(Some(self[edge].next), move |&slot| {
            (slot != edge).then(|| self[slot].next)
        })
    }

    /// The lowest offset at which `request` fits the gap of `slot`.
    #[inline(always)]
    pub fn fit(&self, slot: Slot, request: &Request) -> Option<u64> {
        self.fit_across(slot, slot, request)
    }

    /// As `fit`, if the nodes from `first` up to but not including `after` were gone.
    #[inline(always)]
    pub fn fit_across(&self, first: Slot, after: Slot, request: &Request) -> Option<u64> {
        let (offset, room) = self.room(first, after, request.alignment, request.kind)?;
        (request.size <= room).then_some(offset)
    }

    /// Where an allocation would start in that space, and how large it could be.
    #[inline(always)]
    pub fn room(
        &self,
        first: Slot,
        after: Slot,
        alignment: u64,
        kind: ResourceKind,
    ) -> Option<(u64, u64)> {
        let (start, end) = self.usable(first, after, kind)?;
        let pad = padding(start, alignment);
        let room = (end - start).checked_sub(pad)?;
        Some((start + pad, room))
    }

    /// That space less the pages it shares with neighbours that conflict with `kind`.
    ///
    /// The nearest neighbours are enough: whatever else is on their pages is of their sort.
    #[inline(always)]
    pub fn usable(&self, first: Slot, after: Slot, kind: ResourceKind) -> Option<(u64, u64)> {
        let (first, after) = (&self[first], &self[after]);
        let (mut start, mut end) = (first.gap_start(), after.offset);
        if self.page_mask != 0 {
            if start & self.page_mask != 0 && kind.conflicts_with(self[first.prev].kind) {
                start = (start | self.page_mask).checked_add(1)?;
            }
            if kind.conflicts_with(after.kind) {
                end &= !self.page_mask;
            }
            if start > end {
                return None;
            }
        }
        Some((start, end))
    }

    /// Checks one block's links, gaps, alignments and pages.
    pub fn validate_block(&self, block: u32) -> Result<(), String> {
        let mut prev = self.edge(block);
        let mut end = 0u64;
        for (steps, slot) in self.walk(block).enumerate() {
            let (node, before) = (&self[slot], &self[prev]);
            let shares_page = end > 0 && (end - 1) | self.page_mask >= node.offset;
            let fault = if steps > self.nodes.len() || node.prev != prev || node.block != block {
                "is linked wrongly"
            } else if end.checked_add(node.gap) != Some(node.offset) {
                "does not start where its gap ends"
            } else if node.offset % node.alignment != 0 {
                "is misaligned"
            } else if shares_page
                && node.kind.is_some_and(|kind| kind.conflicts_with(before.kind))
                && !(before.motion.is_destination() && node.motion.is_source())
            {
                "shares a page with a resource of another kind"
            } else {
                (prev, end) = (slot, node.end());
                continue;
            };
            return Err(format!("the range at offset {} of block {block} {fault}", node.offset));
        }
        Ok(())
    }
}
