//! An evacuation that keeps fewer blocks, and puts what finds no hole into one new block.
//!
//! Nothing is displaced, so none of its moves waits for another.

use std::cmp::Reverse;

use super::layout::{BlockLayout, Item, Layout, Plan, PlannedMove};
use super::scratch::Scratch;
use crate::metadata::{NIL, Strategy, Zone};
use crate::policy::growth::Shrinking;

/// A plan that needs a new block.
#[derive(Debug)]
pub(crate) struct Shrinkage {
    pub size: u64,
    pub zone: Zone,
    /// The moves into the new block, whose key is not known yet.
    pub inward: Vec<PlannedMove>,
    /// The moves into the holes of the blocks that stay.
    pub others: Vec<PlannedMove>,
    emptied: Vec<u32>,
}

impl Shrinkage {
    /// The moves into the new block come first, so that it does not stand empty.
    pub fn into_plan(mut self, block: u32) -> Plan {
        self.inward.iter_mut().for_each(|planned| planned.to.0 = block);
        self.inward.extend(self.others);
        Plan { moves: self.inward, emptied: self.emptied }
    }
}

/// Empties all blocks from `kept` on. `None` if that takes no new block, or too large a one.
fn attempt(layout: &Layout, kept: usize, rules: &Shrinking) -> Option<Shrinkage> {
    let (staying, going) = layout.blocks.split_at(kept);
    let mut movers: Vec<_> = going.iter().flat_map(|block| &block.items).collect();
    movers.sort_by_key(|item| Reverse(item.request.size));
    let mut scratch = Scratch::of(layout.granularity, staying, movers.len());
    let (mut others, mut homeless) = (Vec::new(), Vec::<&Item>::new());
    for item in movers {
        match scratch.find(item, Strategy::Balanced) {
            Some((_, spot)) => others.push(scratch.place(item, spot)),
            None => homeless.push(item),
        }
    }
    let largest = homeless.first()?.request.size;
    // Like beside like needs the least padding.
    homeless.sort_by_key(|item| (item.request.kind as u8, Reverse(item.request.alignment)));
    let (mut inward, mut end, mut below) = (Vec::new(), 0, None);
    for item in homeless {
        let offset = item.lowest_offset(end, below, layout.granularity)?;
        inward.push(item.moved_to(u32::MAX, offset, NIL));
        (end, below) = (offset.checked_add(item.request.size)?, Some(item.request.kind));
    }
    let zone = if largest < rules.apart_below { Zone::Apart } else { Zone::Main };
    let size = rules.block_size(end, largest)?;
    Some(Shrinkage { size, zone, inward, others, emptied: layout.ids_from(kept) })
}

/// A plan that does enough better than the `reserved` bytes that can be had with no new block.
pub(super) fn plan(layout: &mut Layout, reserved: u64, rules: &Shrinking) -> Option<Shrinkage> {
    let used = layout.blocks.iter().map(|block| block.used).sum();
    if !rules.is_worthwhile(reserved, used) {
        return None;
    }
    layout.sort_fullest_first();
    layout.blocks.sort_by_cached_key(BlockLayout::can_empty);
    let fewest = layout.blocks.partition_point(|block| !block.can_empty()).max(rules.min_blocks);
    let mut kept = (fewest..layout.blocks.len())
        .take_while(|&kept| rules.is_worthwhile(reserved, layout.capacity(kept)))
        .last()?;
    // Each block fewer means more copying, so start from the most, in widening steps.
    let mut best: Option<(u64, Shrinkage)> = None;
    for trial in 0usize.. {
        if let Some(found) = attempt(layout, kept, rules) {
            let total = layout.capacity(kept).saturating_add(found.size);
            if rules.is_worthwhile(reserved, total)
                && best.as_ref().is_none_or(|best| rules.is_better(best.0, total))
            {
                best = Some((total, found));
            }
        }
        if kept == fewest || best.as_ref().is_some_and(|best| !rules.is_better(best.0, used)) {
            break;
        }
        kept = kept.saturating_sub(1 << (trial / 2)).max(fewest);
    }
    best.map(|best| best.1)
}
