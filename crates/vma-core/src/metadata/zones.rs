//! TLSF over two sets of blocks that are searched apart.

use super::ranges::{Ranges, Slot, Spot};
use super::{Placement, Request, Tlsf, Zone};

#[derive(Clone, Debug)]
pub(crate) struct Zoned(Box<[Tlsf; 2]>);

impl Zoned {
    pub fn new() -> Self {
        Self(Box::new([Zone::Main, Zone::Apart].map(Tlsf::new)))
    }

    #[inline(always)]
    pub fn of(&mut self, zone: Zone) -> &mut Tlsf {
        &mut self.0[zone as usize]
    }

    /// The index of the block that a node is in.
    #[inline(always)]
    fn around(&mut self, ranges: &Ranges, slot: Slot) -> &mut Tlsf {
        self.of(ranges.zone(ranges[slot].block))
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
    }

    #[inline(always)]
    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool {
        self.around(ranges, slot).remove(ranges, slot)
    }

    /// In either zone.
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
        self.0.iter().try_for_each(|tlsf| tlsf.validate(ranges))
    }
}
