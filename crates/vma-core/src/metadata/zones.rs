//! TLSF over sets of blocks that are searched apart.

use super::ranges::{Node, Ranges, Slot, Spot};
use super::{Placement, Request, Tlsf, Zone};

#[derive(Clone, Debug)]
pub(crate) struct Zoned(Box<[Tlsf; 3]>);

impl Zoned {
    pub fn new(main: Tlsf) -> Self {
        Self(Box::new([main, Tlsf::new(Zone::Apart), Tlsf::new(Zone::Closed)]))
    }

    #[inline(always)]
    pub fn of(&mut self, zone: Zone) -> &mut Tlsf {
        &mut self.0[zone as usize]
    }

    /// The index of the block that a node is in.
    #[inline(always)]
    fn around(&mut self, ranges: &Ranges, slot: Slot) -> &mut Tlsf {
        self.of(ranges.indexed_in(ranges[slot].block))
    }

    /// Hands the gaps of a block to another zone's index.
    pub fn move_block(&mut self, ranges: &mut Ranges, block: u32, to: Zone) {
        let from = std::mem::replace(&mut ranges.entry(block).indexed_in, to);
        let gaps: Vec<_> = ranges.walk(block).filter(|&slot| ranges[slot].gap != 0).collect();
        for slot in gaps {
            self.of(from).set_listed(ranges, slot, false);
            self.of(to).set_listed(ranges, slot, true);
        }
    }
}

impl Placement for Zoned {
    fn add_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        self.around(ranges, edge).add_block(ranges, edge);
    }

    fn remove_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        self.around(ranges, edge).remove_block(ranges, edge);
    }

    fn find(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        self.of(request.zone).find(ranges, request)
    }

    fn insert(&mut self, ranges: &mut Ranges, slot: Slot, spot: Spot, upper: bool) {
        self.around(ranges, spot.before).insert(ranges, slot, spot, upper);
        if ranges.counts_use {
            ranges.entry(ranges[slot].block).used += ranges[slot].size;
        }
    }

    #[inline(always)]
    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool {
        let Node { block, size, .. } = ranges[slot];
        let entry = ranges.entry(block);
        // It means nothing unless it is counted, but this is quicker than asking.
        entry.used = entry.used.wrapping_sub(size);
        self.of(entry.indexed_in).remove(ranges, slot)
    }

    /// In any zone.
    fn victims(
        &self,
        ranges: &Ranges,
        request: &Request,
        seeds: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        self.0[0].victims(ranges, request, seeds, removable)
    }

    fn validate(&self, ranges: &Ranges) -> Result<(), String> {
        let used = |block| ranges.walk(block).map(|slot| ranges[slot].size).sum::<u64>();
        let is_wrong = |&block: &u32| ranges.counts_use && used(block) != ranges.used(block);
        if let Some(block) = ranges.blocks().find(is_wrong) {
            return Err(format!("the bytes in block {block} are miscounted"));
        }
        self.0.iter().try_for_each(|tlsf| tlsf.validate(ranges))
    }
}
