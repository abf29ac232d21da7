//! Two-level segregated fit over all the blocks of a zone at once.
//!
//! Every gap is listed under a size class; each power of two has 32 classes. A search tries the
//! snuggest class, then one that must fit. Only when there is none does it look at the rest, so a
//! request that fits is never refused.

use super::first_fit::FirstFit;
use super::lists::Lists;
use super::ranges::{Node, Nodes, Ranges, Slot, Spot};
use super::{Placement, Request, Strategy, Zone, window};

const CLASS_BITS: u32 = 5;
/// Classes whose first gap is tried before one that granularity cannot spoil either.
const PROBES: usize = 4;
/// Gaps that a thorough search looks at before it considers building an index.
const SCAN: usize = 32;

#[inline(always)]
fn class_of(size: u64) -> usize {
    let shift = (size | 1 << CLASS_BITS).ilog2() - CLASS_BITS;
    (((shift as u64) << CLASS_BITS) + (size >> shift)) as usize
}

#[derive(Clone, Debug)]
pub(crate) struct Tlsf {
    zone: Zone,
    lists: Lists,
    first_fit: FirstFit,
    /// Gaps visited in vain by long scans since an index was last built.
    wasted: usize,
}

impl Tlsf {
    pub fn new(zone: Zone) -> Self {
        Self { zone, lists: Lists::new(), first_fit: FirstFit::default(), wasted: 0 }
    }

    /// The nodes with the largest gaps first.
    pub fn widest<'a>(&'a self, ranges: &'a Ranges) -> impl Iterator<Item = Slot> + 'a {
        self.lists.descending(ranges)
    }

    /// Extends a block to `size`.
    pub fn grow(&mut self, ranges: &mut Ranges, block: u32, size: u64) {
        let edge = ranges.edge(block);
        self.unlist(&mut ranges.edit(), edge);
        let node = &mut ranges[edge];
        node.gap += size - node.offset;
        node.offset = size;
        self.list(&mut ranges.edit(), edge);
        self.first_fit.changed(ranges, edge, edge);
    }

    /// Enters a node's gap in the lists.
    #[inline(always)]
    pub fn list(&mut self, nodes: &mut Nodes, slot: Slot) {
        let gap = nodes[slot].gap;
        if gap != 0 {
            self.lists.push(nodes, slot, class_of(gap));
        }
    }

    /// Takes on a gap from another index, or gives it up to one.
    pub fn set_listed(&mut self, ranges: &mut Ranges, slot: Slot, is_listed: bool) {
        if is_listed {
            self.list(&mut ranges.edit(), slot)
        } else {
            self.unlist(&mut ranges.edit(), slot)
        }
        self.first_fit.changed(ranges, slot, slot);
    }

    #[inline(always)]
    fn unlist(&mut self, nodes: &mut Nodes, slot: Slot) {
        if nodes[slot].gap != 0 {
            self.lists.remove(nodes, slot);
        }
    }

    #[inline(always)]
    fn try_gap(ranges: &Ranges, before: Slot, request: &Request) -> Option<Spot> {
        ranges.fit(before, request).map(|offset| Spot { before, offset })
    }

    /// What is left when the default strategy's two probes have failed, or do not apply. It takes
    /// its own copy of the request, so that the caller's can stay in registers.
    #[inline(never)]
    fn search(&mut self, ranges: &Ranges, request: Request) -> Option<Spot> {
        let likely = match request.strategy {
            Strategy::MinOffset => return self.first_fit.find(ranges, self.zone, &request),
            Strategy::MinMemory => self.tightest(ranges, &request),
            Strategy::MinTime => None,
            Strategy::Balanced => self
                .lists
                .classes_from(class_of(request.size))
                .take(PROBES)
                .find_map(|class| Self::try_gap(ranges, self.lists.head(class), &request)),
        };
        let pages = ranges.page_mask().saturating_mul(2);
        likely
            .or_else(|| self.padded(ranges, &request, pages))
            .or_else(|| self.exhaustive(ranges, &request))
    }

    /// A gap that is large enough whatever alignment takes from it, with `more` to spare.
    #[inline(always)]
    fn padded(&self, ranges: &Ranges, request: &Request, more: u64) -> Option<Spot> {
        let most = (request.size - 1).checked_add(request.alignment - 1)?.checked_add(more)?;
        let class = self.lists.next_class(class_of(most) + 1)?;
        Self::try_gap(ranges, self.lists.head(class), request)
    }

    /// The smallest gap that fits, among the first few. Ties go to the first block, so that the
    /// others can drain.
    fn tightest(&self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        let mut best: Option<(Spot, &Node)> = None;
        for slot in self.lists.ascending(ranges, class_of(request.size)).take(SCAN) {
            let node = &ranges[slot];
            match best {
                Some((_, rival)) if rival.class != node.class => break,
                Some((_, rival)) if (rival.gap, rival.block) <= (node.gap, node.block) => {}
                _ => best = Self::try_gap(ranges, slot, request).map(|spot| (spot, node)).or(best),
            }
        }
        best.map(|(spot, _)| spot)
    }

    /// Scans until scanning has cost as much as an index would, then lets the index answer.
    fn exhaustive(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        let indexed = self.first_fit.covers(request);
        let credit =
            if indexed { 0 } else { (ranges.slots() as usize).saturating_sub(self.wasted) };
        let mut unfinished = false;
        for (visited, slot) in self.lists.ascending(ranges, class_of(request.size)).enumerate() {
            if visited > SCAN + credit {
                unfinished = true;
                break;
            }
            self.wasted += usize::from(visited > SCAN);
            if let Some(spot) = Self::try_gap(ranges, slot, request) {
                return Some(spot);
            }
        }
        if !unfinished {
            return None;
        }
        if !indexed {
            self.wasted = 0;
        }
        self.first_fit.find(ranges, self.zone, request)
    }
}

impl Placement for Tlsf {
    fn add_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        self.list(&mut ranges.edit(), edge);
        self.first_fit.changed(ranges, edge, edge);
    }

    fn remove_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        self.unlist(&mut ranges.edit(), edge);
        ranges[edge].gap = 0;
        self.first_fit.changed(ranges, edge, edge);
    }

    #[inline(always)]
    fn find(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        let class = self.lists.next_class(class_of(request.size))?;
        if request.strategy == Strategy::Balanced {
            let snug = Self::try_gap(ranges, self.lists.head(class), request);
            if snug.is_some() {
                return snug;
            }
            let safe = self.padded(ranges, request, 0);
            if safe.is_some() {
                return safe;
            }
        }
        self.search(ranges, *request)
    }

    #[inline(always)]
    fn insert(&mut self, ranges: &mut Ranges, slot: Slot, spot: Spot, _upper: bool) {
        let nodes = &mut ranges.edit();
        nodes.link(slot, spot);
        self.list(nodes, slot);
        self.lists.remove(nodes, spot.before);
        self.list(nodes, spot.before);
        self.first_fit.changed(ranges, slot, spot.before);
    }

    #[inline(always)]
    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool {
        let nodes = &mut ranges.edit();
        let (prev, next) = (nodes[slot].prev, nodes[slot].next);
        self.unlist(nodes, slot);
        self.unlist(nodes, next);
        nodes.unlink(slot);
        self.list(nodes, next);
        self.first_fit.changed(ranges, slot, next);
        prev == next
    }

    fn victims(
        &self,
        ranges: &Ranges,
        request: &Request,
        seeds: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        let around = |seed, limit| window::around(ranges, seed, request, removable, limit);
        window::cheapest(ranges, seeds, window::SEEDS, around).map(|best| best.slots(ranges))
    }

    fn validate(&self, ranges: &Ranges) -> Result<(), String> {
        let gaps = ranges.nodes_in(self.zone).filter(|&slot| ranges[slot].gap != 0).count();
        self.lists.validate(ranges, gaps, |slot, class| class_of(ranges[slot].gap) == class)
    }
}

#[cfg(test)]
mod tests {
    use super::class_of;

    #[test]
    fn classes_rise_without_holes_across_every_power_of_two() {
        for bit in 1..64 {
            assert_eq!(class_of(1 << bit), class_of((1 << bit) - 1) + 1);
        }
        assert_eq!(class_of(u64::MAX), 1919);
    }
}
