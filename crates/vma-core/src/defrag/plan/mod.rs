//! The planner: from a copy of a pool's layout to a list of moves. It needs no lock and no device.
//!
//! In one plan each allocation moves at most once, and the destinations are disjoint. A destination
//! may cover the source of another move, which then has to go first; such waits form no cycle.

#![forbid(unsafe_code)]

mod compact;
mod evacuate;
mod history;
mod layout;
mod scratch;
mod shrink;

pub(crate) use history::History;
use layout::{BlockLayout, Item};
pub(crate) use layout::{Layout, Mobility, Plan, PlannedMove, Quota, Reach, Room};
pub(crate) use shrink::Shrinkage;

use super::DefragmentationAlgorithm;
use crate::metadata::{Metadata, Request, Slot};
use crate::policy::growth::Shrinking;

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

    /// The moves of a stage. Those that do most within `quota` come first.
    /// Beside them, a better plan for which a new block is needed, if there is one.
    pub fn plan(mut self, stage: Stage, quota: Quota) -> (Plan, Option<Shrinkage>) {
        let moves = match stage {
            Stage::Evacuate(room) => {
                let (moves, kept) = evacuate::plan(&mut self, room, quota);
                let (emptied, reserved) = (self.ids_from(kept), self.capacity(kept));
                let better =
                    self.shrinking.and_then(|rules| shrink::plan(&mut self, reserved, &rules));
                return (Plan { moves, emptied }, better);
            }
            Stage::Lower(reach) => compact::lower(&self, reach),
            Stage::Slide(reach) => compact::slide(&self, reach),
            Stage::RaiseImages => compact::gather(&self, false),
            Stage::LowerBuffers => compact::gather(&self, true),
        };
        (Plan { moves, emptied: Vec::new() }, None)
    }
}
