//! The planner: from a copy of a pool's layout to a list of moves. It needs no lock and no device.
//!
//! In one plan each allocation moves at most once, and the destinations are disjoint. A destination
//! may cover the source of another move, which then has to go first; such waits form no cycle.

#![forbid(unsafe_code)]

mod compact;
mod evacuate;
mod scratch;
mod shrink;

pub(crate) use shrink::Shrinkage;

use super::DefragmentationAlgorithm;
use crate::metadata::{Metadata, Request, ResourceKind, Slot};
use crate::policy::growth::Shrinking;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mobility {
    Fixed,
    Movable,
    /// Movable, even to a place that overlaps the one it has.
    Slides,
}

#[derive(Clone, Copy, Debug)]
struct Item {
    slot: Slot,
    generation: u32,
    offset: u64,
    request: Request,
    mobility: Mobility,
}

impl Item {
    fn end(&self) -> u64 {
        self.offset + self.request.size
    }

    fn is_movable(&self) -> bool {
        self.mobility != Mobility::Fixed
    }

    /// The lowest place for it above an allocation of kind `below` that ends at `end`.
    fn lowest_offset(&self, end: u64, below: Option<ResourceKind>, page: u64) -> Option<u64> {
        let page = if self.request.kind.conflicts_with(below) { page } else { 1 };
        end.checked_next_multiple_of(page)?.checked_next_multiple_of(self.request.alignment)
    }

    fn moved_to(&self, block: u32, offset: u64, hint: Slot) -> PlannedMove {
        PlannedMove { slot: self.slot, generation: self.generation, to: (block, offset), hint }
    }
}

#[derive(Debug)]
struct BlockLayout {
    id: u32,
    size: u64,
    used: u64,
    edge: Slot,
    /// By address; never empty.
    items: Vec<Item>,
}

impl BlockLayout {
    fn can_empty(&self) -> bool {
        self.items.iter().all(Item::is_movable)
    }
}

/// The blocks in use, fullest first.
#[derive(Debug)]
pub(crate) struct Layout {
    granularity: u64,
    blocks: Vec<BlockLayout>,
    /// `None` where no block may be added.
    shrinking: Option<Shrinking>,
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

/// One way to improve a layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Empty as many blocks as possible into the others.
    Evacuate(Room),
    /// Move allocations, last first, to the lowest hole that fits.
    Lower(Reach),
    /// Close the gaps below allocations that may overlap themselves.
    Slide(Reach),
    /// In each block, move images above the space that its buffers need; then the buffers down.
    RaiseImages,
    LowerBuffers,
}

impl DefragmentationAlgorithm {
    /// Groups of stages. A group is repeated for as long as that can still help.
    pub(crate) fn phases(self) -> &'static [&'static [Stage]] {
        use Stage::{Evacuate, Lower, LowerBuffers, RaiseImages, Slide};
        const PACK: &[Stage] = &[Evacuate(Room::Anywhere), Lower(Reach::All)];
        const CLOSE: &[Stage] = &[Slide(Reach::All), Evacuate(Room::Anywhere)];
        const TAIL: &[Stage] = &[Lower(Reach::Tail), Slide(Reach::Tail)];
        match self {
            Self::Fast => &[&[Evacuate(Room::None)], &[Lower(Reach::Tail)]],
            Self::Balanced => &[&[Evacuate(Room::Nearby)], TAIL],
            Self::Full => &[PACK, CLOSE],
            Self::Extensive => &[PACK, CLOSE, &[RaiseImages, LowerBuffers], &[Slide(Reach::All)]],
        }
    }

    pub(crate) fn moves_once(self) -> bool {
        matches!(self, Self::Fast | Self::Balanced)
    }
}

impl Stage {
    /// A quick test that spares copying a layout which this stage would leave alone.
    fn applies(self, metadata: &Metadata, shrinking: Option<Shrinking>) -> bool {
        let used = metadata.ranges.blocks().filter(|&block| !metadata.is_block_empty(block));
        let sizes: Vec<_> = used.map(|block| u128::from(metadata.block_size(block))).collect();
        let (capacity, bytes) = (sizes.iter().sum::<u128>(), u128::from(metadata.bytes()));
        match self {
            Self::Evacuate(_) => {
                sizes.iter().any(|size| capacity - size >= bytes)
                    || shrinking
                        .is_some_and(|rules| rules.is_worthwhile(capacity as u64, bytes as u64))
            }
            Self::Lower(Reach::Tail) | Self::Slide(Reach::Tail) => {
                sizes.len() == 1 || bytes * 4 <= capacity * 3
            }
            Self::RaiseImages | Self::LowerBuffers => metadata.ranges.page_mask() != 0,
            _ => true,
        }
    }
}

impl Layout {
    /// Copies what `stage` needs to know; `None` if it has nothing to do.
    pub fn capture(
        metadata: &Metadata,
        stage: Stage,
        shrinking: Option<Shrinking>,
        mut mobility: impl FnMut(Slot) -> Mobility,
    ) -> Option<Self> {
        if !stage.applies(metadata, shrinking) {
            return None;
        }
        let ranges = &metadata.ranges;
        let mut blocks = Vec::new();
        for id in ranges.blocks() {
            let items = metadata.allocations(id).map(|slot| {
                let node = &ranges[slot];
                let request =
                    Request::new(node.size, node.alignment, node.kind.unwrap_or_default());
                Item {
                    slot,
                    generation: node.generation,
                    offset: node.offset,
                    request,
                    mobility: mobility(slot),
                }
            });
            let items: Vec<_> = items.collect();
            let used = items.iter().map(|item| item.request.size).sum();
            if used > 0 {
                blocks.push(BlockLayout {
                    id,
                    size: metadata.block_size(id),
                    used,
                    edge: ranges.edge(id),
                    items,
                });
            }
        }
        let mut layout = Self { granularity: ranges.page_mask() + 1, blocks, shrinking };
        layout.sort_fullest_first();
        Some(layout)
    }

    fn sort_fullest_first(&mut self) {
        let scaled =
            |block: &BlockLayout, by: &BlockLayout| u128::from(block.used) * u128::from(by.size);
        self.blocks.sort_by(|a, b| scaled(b, a).cmp(&scaled(a, b)));
    }

    /// The bytes of the first `count` blocks.
    fn capacity(&self, count: usize) -> u64 {
        self.blocks[..count].iter().map(|block| block.size).fold(0, u64::saturating_add)
    }

    /// The moves of a stage. Those that do most within `quota` come first.
    /// Beside them, a better plan for which a new block is needed, if there is one.
    pub fn plan(mut self, stage: Stage, quota: Quota) -> (Vec<PlannedMove>, Option<Shrinkage>) {
        let moves = match stage {
            Stage::Evacuate(room) => {
                let (moves, reserved) = evacuate::plan(&mut self, room, quota);
                let better =
                    self.shrinking.and_then(|rules| shrink::plan(&mut self, reserved, &rules));
                return (moves, better);
            }
            Stage::Lower(reach) => compact::lower(&self, reach),
            Stage::Slide(reach) => compact::slide(&self, reach),
            Stage::RaiseImages => compact::gather(&self, false),
            Stage::LowerBuffers => compact::gather(&self, true),
        };
        (moves, None)
    }
}
