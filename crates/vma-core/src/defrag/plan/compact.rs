//! Stages that gather the free space of the blocks that stay.

use super::layout::{BlockLayout, Item, Layout, Mobility, PlannedMove, Reach};
use super::scratch::Scratch;
use crate::metadata::{NIL, Request, ResourceKind, Strategy};

/// At the tail, sliding may copy this many bytes for each byte of holes that it closes.
const SLIDE_COST: u64 = 64;

pub(super) fn lower(layout: &Layout, reach: Reach) -> Vec<PlannedMove> {
    let mut scratch = Scratch::of(layout.granularity, &layout.blocks, 0);
    let mut moves = Vec::new();
    for (index, block) in layout.blocks.iter().enumerate().rev() {
        let mut stuck = false;
        for item in block.items.iter().rev().filter(|item| item.is_movable()) {
            match scratch.find(item, Strategy::MinOffset) {
                Some((to, spot)) if (to, spot.offset) < (index, item.offset) => {
                    moves.push(scratch.place(item, spot))
                }
                _ => stuck = true,
            }
        }
        if stuck && reach == Reach::Tail {
            break;
        }
    }
    moves
}

/// The first of the last items that are worth sliding.
fn tail_start(items: &[Item]) -> usize {
    let (mut start, mut holes, mut bytes) = (items.len(), 0u64, 0);
    for (index, item) in
        items.iter().enumerate().rev().take_while(|(_, item)| item.mobility == Mobility::Slides)
    {
        holes += item.offset - index.checked_sub(1).map_or(0, |below| items[below].end());
        bytes += item.request.size;
        if holes.saturating_mul(SLIDE_COST) >= bytes {
            start = index;
        }
    }
    start
}

pub(super) fn slide(layout: &Layout, reach: Reach) -> Vec<PlannedMove> {
    let count = if reach == Reach::Tail { 1 } else { usize::MAX };
    let mut moves = Vec::new();
    for block in layout.blocks.iter().rev().take(count) {
        let start = if reach == Reach::Tail { tail_start(&block.items) } else { 0 };
        let (mut end, mut below) = (0u64, None);
        for (index, item) in block.items.iter().enumerate() {
            let Request { size, kind, .. } = item.request;
            let lowest = item.lowest_offset(end, below, layout.granularity);
            let mut offset = item.offset;
            if let Some(lowest) = lowest.filter(|&lowest| lowest < offset)
                && item.mobility == Mobility::Slides
                && index >= start
            {
                offset = lowest;
                moves.push(item.moved_to(block.id, offset, item.slot));
            }
            (end, below) = (offset + size, Some(kind));
        }
    }
    moves
}

/// Where images should start in a block; `None` if no buffer lies below an image.
fn divide(block: &BlockLayout, granularity: u64) -> Option<u64> {
    let is_linear = |item: &Item| item.request.kind.is_linear();
    block.items.windows(2).find(|pair| is_linear(&pair[0]) && !is_linear(&pair[1]))?;
    // The buffers need more than their sum: those that stay where they are leave holes between them.
    let mut scratch = Scratch::new(granularity);
    scratch.add(block, block.items.iter().filter(|item| is_linear(item) || !item.is_movable()));
    let buffers = block.items.iter().rev().filter(|item| is_linear(item) && item.is_movable());
    let ends = buffers.map(|item| match scratch.find(item, Strategy::MinOffset) {
        Some((_, spot)) if spot.offset < item.offset => {
            scratch.place(item, spot).to.1 + item.request.size
        }
        _ => item.end(),
    });
    ends.max().unwrap_or(0).checked_next_multiple_of(granularity).filter(|&end| end < block.size)
}

/// Moves the linear resources of each mixed block down, or the others to just above their zone.
pub(super) fn gather(layout: &Layout, linear: bool) -> Vec<PlannedMove> {
    let mut moves = Vec::new();
    for block in &layout.blocks {
        let Some(divide) = divide(block, layout.granularity) else { continue };
        let floor = if linear { 0 } else { divide };
        // One stand-in covers all that starts below the floor.
        let (low, high) =
            block.items.split_at(block.items.partition_point(|item| item.offset < floor));
        let last = low.last().filter(|item| item.end() > floor);
        let kind = last.map_or(ResourceKind::Buffer, |item| item.request.kind);
        let request = Request::new(last.map_or(floor, Item::end), 1, kind);
        let cover =
            Item { slot: NIL, generation: 0, offset: 0, request, mobility: Mobility::Fixed };
        let mut scratch = Scratch::new(layout.granularity);
        scratch.add(block, (floor > 0).then_some(&cover).into_iter().chain(high));
        let movers = low.iter().chain(high.iter().rev());
        for item in
            movers.filter(|item| item.is_movable() && item.request.kind.is_linear() == linear)
        {
            if let Some((_, spot)) = scratch.find(item, Strategy::MinOffset)
                && (spot.offset < item.offset || item.offset < floor)
            {
                moves.push(scratch.place(item, spot));
            }
        }
    }
    moves
}
