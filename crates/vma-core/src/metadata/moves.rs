//! Moving an allocation to a chosen offset: reserve the destination, then commit or cancel.

use super::{
    Algorithm, Copying, Fault, Metadata, Motion, NIL, Node, Placement, Placer, Slot, Spot, Tlsf,
    Zone, Zoned,
};

impl Metadata {
    /// Refuses the algorithms whose allocations cannot be moved.
    pub fn check_movable(&self) -> Result<(), Fault> {
        match self.algorithm() {
            Algorithm::Tlsf => Ok(()),
            Algorithm::Linear => Err(Fault::Unsupported(
                "the linear algorithm cannot be defragmented: its order of allocation is its layout",
            )),
            Algorithm::Buddy => Err(Fault::Unsupported(
                "the buddy algorithm cannot be defragmented; use TLSF for that",
            )),
        }
    }

    /// Gives plain TLSF zones, so that it can close a block.
    fn add_zones(&mut self) {
        if let Placer::Tlsf(tlsf) = &mut self.placer {
            self.placer = Placer::Zoned(Zoned::new(std::mem::replace(tlsf, Tlsf::new(Zone::Main))));
        }
    }

    /// Has TLSF count the bytes in each block from now on, which costs every allocation a little.
    pub fn count_use(&mut self) {
        self.add_zones();
        if !std::mem::replace(&mut self.ranges.counts_use, true) {
            for block in Vec::from_iter(self.ranges.blocks()) {
                let used = self.ranges.walk(block).map(|slot| self.ranges[slot].size).sum();
                self.ranges.entry(block).used = used;
            }
        }
    }

    pub fn has_zones(&self) -> bool {
        matches!(self.placer, Placer::Zoned(_))
    }

    pub fn is_open(&self, block: u32) -> bool {
        self.ranges.indexed_in(block) != Zone::Closed
    }

    /// A closed TLSF block offers its gaps only to a request for [`Zone::Closed`].
    pub fn set_open(&mut self, block: u32, is_open: bool) {
        if is_open != self.is_open(block) {
            self.add_zones();
            let zone = if is_open { self.ranges.zone(block) } else { Zone::Closed };
            if let Placer::Zoned(zoned) = &mut self.placer {
                zoned.move_block(&mut self.ranges, block, zone);
            }
        }
    }

    /// Reserves `offset` in `block` for `source`, if that place is free. Where `may_overlap` allows
    /// the place to reach into the source, only the part below the source is reserved.
    ///
    /// `hint` is a node that was just above the place when the move was planned.
    pub fn reserve(
        &mut self,
        source: Slot,
        (block, offset): (u32, u64),
        hint: Slot,
        may_overlap: bool,
    ) -> Option<Slot> {
        let ranges = &self.ranges;
        let (edge, node) = (ranges.edge(block), &ranges[source]);
        if edge == NIL || node.motion != Motion::Idle {
            return None;
        }
        let nearby = ranges[hint].is_placed() && ranges[hint].block == block;
        let mut before = if nearby { hint } else { edge };
        while before != edge && ranges[before].offset <= offset {
            before = ranges[before].next;
        }
        while ranges[before].prev != edge && ranges[ranges[before].prev].offset > offset {
            before = ranges[before].prev;
        }
        let after = if may_overlap && before == source { node.next } else { before };
        let (start, end) = ranges.usable(before, after, node.kind?)?;
        if offset < start || offset.checked_add(node.size)? > end {
            return None;
        }
        let size = node.size.min(ranges[before].offset - offset);
        let slot = self.ranges.create(size, node.alignment, node.kind);
        self.place_at(slot, Spot { before, offset });
        self.ranges[slot].motion = Motion::Destination;
        self.ranges[source].motion = Motion::Source(Copying::ByCaller);
        Some(slot)
    }

    /// Puts `source` in the place of its reservation. Says whether its old block is now empty.
    pub fn commit(&mut self, source: Slot, reservation: Slot) -> bool {
        let emptied = self.unplace(source);
        let reserved = &self.ranges[reservation];
        let spot = Spot { before: reserved.next, offset: reserved.offset };
        self.free(reservation);
        self.place_at(source, spot);
        self.ranges[source].motion = Motion::Idle;
        emptied
    }

    /// Gives each of two allocations the other's block, offset and size. Either may be unplaced.
    pub fn exchange(&mut self, one: Slot, other: Slot) {
        let mut places = [(one, other), (other, one)].map(|(slot, heir)| {
            let Node { block, offset, size, next, .. } = self.ranges[slot];
            let before = if next == heir { self.ranges[heir].next } else { next };
            (offset, heir, block, size, self.ranges[slot].is_placed().then_some(before))
        });
        for slot in [one, other] {
            if self.ranges[slot].is_placed() {
                self.unplace(slot);
            }
        }
        // The lower one first, since both may go into the same gap.
        places.sort_unstable();
        for (offset, slot, block, size, before) in places {
            let node = &mut self.ranges[slot];
            (node.block, node.offset, node.size) = (block, offset, size);
            if let Some(before) = before {
                self.place_at(slot, Spot { before, offset });
            }
        }
    }

    /// Changes the size of an allocation in a TLSF block, if the bytes after it allow.
    pub fn set_size(&mut self, slot: Slot, size: u64) -> bool {
        let Node { offset, next: before, kind, .. } = self.ranges[slot];
        let is_tlsf = self.algorithm() == Algorithm::Tlsf && self.ranges[slot].is_placed();
        let room = kind.filter(|_| is_tlsf).and_then(|kind| self.ranges.usable(slot, before, kind));
        let fits = room.is_some_and(|(_, end)| size <= end.saturating_sub(offset));
        if fits {
            self.unplace(slot);
            self.ranges[slot].size = size;
            self.place_at(slot, Spot { before, offset });
        }
        fits
    }

    /// Ends a handle, but keeps the allocation's place until it is freed.
    pub fn retire(&mut self, slot: Slot) {
        let node = &mut self.ranges[slot];
        node.generation = node.generation.wrapping_add(1);
    }

    pub(super) fn place_at(&mut self, slot: Slot, spot: Spot) {
        match &mut self.placer {
            Placer::Tlsf(tlsf) => tlsf.insert(&mut self.ranges, slot, spot, false),
            Placer::Zoned(zoned) => zoned.insert(&mut self.ranges, slot, spot, false),
            _ => unreachable!("only TLSF takes a chosen place"),
        }
        self.placed += 1;
        self.bytes = self.bytes.wrapping_add(self.ranges[slot].size);
    }
}

#[cfg(test)]
mod tests {
    use crate::metadata::{Algorithm, Metadata, NIL, Request, ResourceKind, Strategy, Zone};

    #[test]
    fn a_closed_block_serves_only_those_who_ask_for_one() {
        for strategy in [Strategy::Balanced, Strategy::MinOffset] {
            let mut metadata = Metadata::new(Algorithm::Tlsf, 1, 0, false);
            metadata.add_block(0, 4096, Zone::Main);
            let request = Request::new(100, 1, ResourceKind::Unknown).with_strategy(strategy);
            let first = metadata.allocate(&request).unwrap();
            metadata.count_use();
            metadata.set_open(0, false);
            assert_eq!(metadata.allocate(&request), None);
            assert!(metadata.allocate(&Request { zone: Zone::Closed, ..request }).is_some());
            metadata.free(first);
            metadata.validate().unwrap();
            metadata.set_open(0, true);
            assert!(metadata.allocate(&request).is_some());
            assert_eq!(metadata.ranges.used(0), 200);
            metadata.validate().unwrap();
        }
    }

    #[test]
    fn an_allocation_may_slide_within_its_own_page() {
        let mut metadata = Metadata::new(Algorithm::Tlsf, 1024, 0, true);
        metadata.add_block(0, 4096, Default::default());
        let source = metadata.allocate(&Request::new(100, 1, ResourceKind::Unknown)).unwrap();
        for (offset, may_overlap) in [(1536, false), (1024, true)] {
            let reservation = metadata.reserve(source, (0, offset), NIL, may_overlap).unwrap();
            metadata.validate().unwrap();
            metadata.commit(source, reservation);
            assert_eq!(metadata.ranges[source].offset, offset);
        }
    }
}
