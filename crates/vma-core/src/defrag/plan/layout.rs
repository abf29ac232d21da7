//! What the planner's stages work on, are limited by, and give back.

use crate::metadata::{Request, ResourceKind, Slot};
use crate::policy::growth::Shrinking;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mobility {
    Fixed,
    Movable,
    /// Movable, even to a place that overlaps the one it has.
    Slides,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub slot: Slot,
    pub generation: u32,
    pub offset: u64,
    pub request: Request,
    pub mobility: Mobility,
}

impl Item {
    pub fn end(&self) -> u64 {
        self.offset + self.request.size
    }

    pub fn is_movable(&self) -> bool {
        self.mobility != Mobility::Fixed
    }

    /// The lowest place for it above an allocation of kind `below` that ends at `end`.
    pub fn lowest_offset(&self, end: u64, below: Option<ResourceKind>, page: u64) -> Option<u64> {
        let page = if self.request.kind.conflicts_with(below) { page } else { 1 };
        end.checked_next_multiple_of(page)?.checked_next_multiple_of(self.request.alignment)
    }

    pub fn moved_to(&self, block: u32, offset: u64, hint: Slot) -> PlannedMove {
        PlannedMove { slot: self.slot, generation: self.generation, to: (block, offset), hint }
    }
}

#[derive(Debug)]
pub(super) struct BlockLayout {
    pub id: u32,
    pub size: u64,
    pub used: u64,
    pub edge: Slot,
    /// By address; never empty.
    pub items: Vec<Item>,
}

impl BlockLayout {
    pub fn can_empty(&self) -> bool {
        self.items.iter().all(Item::is_movable)
    }
}

/// The blocks in use, fullest first.
#[derive(Debug)]
pub(crate) struct Layout {
    pub(super) granularity: u64,
    pub(super) blocks: Vec<BlockLayout>,
    /// `None` where no block may be added.
    pub(super) shrinking: Option<Shrinking>,
}

impl Layout {
    pub(super) fn sort_fullest_first(&mut self) {
        let scaled =
            |block: &BlockLayout, by: &BlockLayout| u128::from(block.used) * u128::from(by.size);
        self.blocks.sort_by(|a, b| scaled(b, a).cmp(&scaled(a, b)));
    }

    /// The keys of the blocks after the first `count`.
    pub(super) fn ids_from(&self, count: usize) -> Vec<u32> {
        self.blocks[count..].iter().map(|block| block.id).collect()
    }

    /// The bytes of the first `count` blocks.
    pub(super) fn capacity(&self, count: usize) -> u64 {
        self.blocks[..count].iter().map(|block| block.size).fold(0, u64::saturating_add)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PlannedMove {
    pub slot: Slot,
    pub generation: u32,
    /// Block and offset.
    pub to: (u32, u64),
    /// The node that was just above the destination.
    pub hint: Slot,
}

#[derive(Debug, Default)]
pub(crate) struct Plan {
    pub moves: Vec<PlannedMove>,
    /// The blocks that these leave empty.
    pub emptied: Vec<u32>,
}

/// Bytes and moves that may still be spent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    pub bytes: u64,
    pub moves: u64,
}

impl Quota {
    pub const UNLIMITED: Self = Self { bytes: u64::MAX, moves: u64::MAX };

    pub fn new(bytes: Option<u64>, moves: Option<u64>) -> Self {
        Self { bytes: bytes.unwrap_or(u64::MAX), moves: moves.unwrap_or(u64::MAX) }
    }

    pub fn allows(&self, size: u64) -> bool {
        self.moves > 0 && size <= self.bytes
    }

    pub fn spend(&mut self, size: u64) {
        self.moves -= 1;
        self.bytes -= size;
    }
}

/// How far an evacuation goes to make room for an allocation that fits no hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    None,
    /// Beside the widest holes.
    Nearby,
    Anywhere,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// The end of the pool, and only where that is worth its copying.
    Tail,
    All,
}
