//! Chooses the blocks to empty first, then places their contents in the others, largest first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::layout::{BlockLayout, Item, Layout, PlannedMove, Quota, Room};
use super::scratch::Scratch;
use crate::metadata::Strategy;

/// Moves, each with the index of the block that it empties; a kept block's for a displaced item.
type Moves = Vec<(usize, PlannedMove)>;

/// Puts the blocks to keep first, and returns how few could hold everything.
fn rank(blocks: &mut [BlockLayout], room: Room) -> usize {
    blocks.sort_by_cached_key(BlockLayout::can_empty);
    let mut needed = blocks.iter().fold(0u64, |sum, block| sum.saturating_add(block.used));
    if room != Room::Anywhere {
        // Alignment padding is seldom filled, and a plan that fails by a hair costs as much as one that works.
        let items = blocks.iter().flat_map(|block| &block.items);
        let padding =
            items.map(|item| item.request.size.wrapping_neg() & (item.request.alignment - 1));
        needed = needed.saturating_add(padding.fold(0, u64::saturating_add).min(needed / 100));
    }
    let mut kept = keep_enough(blocks, needed);
    // Where sizes differ, the room that is left over may hold the contents of a smaller block.
    let capacity = blocks[..kept].iter().fold(0u64, |sum, block| sum.saturating_add(block.size));
    let mut spare = capacity.saturating_sub(needed);
    for index in (0..kept).rev() {
        if blocks[index].size <= spare && blocks[index].can_empty() {
            spare -= blocks[index].size;
            blocks[index..kept].rotate_left(1);
            kept -= 1;
        }
    }
    kept
}

/// How many of the first blocks it takes to have `needed` bytes.
fn keep_enough(blocks: &mut [BlockLayout], mut needed: u64) -> usize {
    let largest = blocks.iter().map(|block| block.size).max().unwrap_or(0);
    for kept in 0..blocks.len() {
        if blocks[kept].can_empty() {
            if needed == 0 {
                return kept;
            }
            // The last block to keep should be no larger than it has to be.
            if needed <= largest {
                let enough = (kept..blocks.len()).filter(|&index| blocks[index].size >= needed);
                if let Some(index) = enough.min_by_key(|&index| blocks[index].size) {
                    blocks[kept..=index].rotate_right(1);
                }
            }
        }
        needed = needed.saturating_sub(blocks[kept].size);
    }
    blocks.len()
}

/// Empties all blocks from `kept` on. `movers` holds at least their items, largest first.
fn attempt(layout: &Layout, kept: usize, movers: &[(usize, &Item)], room: Room) -> Option<Moves> {
    let mut scratch = Scratch::of(layout.granularity, &layout.blocks[..kept], movers.len());
    let capacity = movers.len();
    let mut movers = movers.iter().copied().filter(|&(block, _)| block >= kept).peekable();
    let (mut displaced, mut waiting) = (Vec::<&Item>::new(), BinaryHeap::<(u64, usize)>::new());
    let strategy = if room == Room::Anywhere { Strategy::MinMemory } else { Strategy::Balanced };
    let mut moves = Vec::with_capacity(capacity);
    loop {
        let largest_waiting = waiting.peek().map_or(0, |entry| entry.0);
        let next = movers.next_if(|(_, item)| item.request.size >= largest_waiting);
        let Some((block, item)) =
            next.or_else(|| waiting.pop().map(|(_, index)| (0, displaced[index])))
        else {
            return Some(moves);
        };
        let planned = match scratch.find(item, strategy) {
            Some((_, spot)) => scratch.place(item, spot),
            None => scratch.displace(item, room, |other| {
                waiting.push((other.request.size, displaced.len()));
                displaced.push(other);
            })?,
        };
        moves.push((block, planned));
    }
}

/// The moves, and how many of the first blocks they leave in use.
pub(super) fn plan(layout: &mut Layout, room: Room, quota: Quota) -> (Vec<PlannedMove>, usize) {
    let least = rank(&mut layout.blocks, room);
    let blocks = layout.blocks.iter().enumerate().skip(least);
    let mut movers: Vec<_> = blocks
        .flat_map(|(index, block)| block.items.iter().map(move |item| (index, item)))
        .collect();
    movers.sort_by_cached_key(|(_, item)| Reverse(item.request.size));

    // The bound is nearly always met or just missed, so search outwards from it.
    let (mut low, mut kept, mut moves, mut step) = (least, layout.blocks.len(), Vec::new(), 0);
    while low < kept {
        let trial = (low + step / 2).min(low + (kept - low) / 2);
        match attempt(layout, trial, &movers, room) {
            Some(found) => (kept, moves) = (trial, found),
            None => (low, step) = (trial + 1, step * 2 + 1),
        }
    }

    // Within a limit, finish the emptiest blocks rather than begin them all.
    let (mut affordable, mut left) = (layout.blocks.len(), quota);
    while affordable > kept && left.allows(1) {
        affordable -= 1;
        let block = &layout.blocks[affordable];
        left.bytes = left.bytes.saturating_sub(block.used);
        left.moves = left.moves.saturating_sub(block.items.len() as u64);
    }
    let is_limited = !left.allows(1);
    moves.sort_by_key(|&(block, _)| match block {
        _ if block < kept => 0,
        _ if !is_limited || block > affordable => 1,
        _ if block == affordable => 2,
        _ => 3,
    });
    (moves.into_iter().map(|(_, planned)| planned).collect(), kept)
}
