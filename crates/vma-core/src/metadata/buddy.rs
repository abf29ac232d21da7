//! The buddy algorithm: every allocation takes an aligned piece whose size is a power of two.
//!
//! Free pieces are nodes without a kind, so a piece's buddy is its neighbour by address. Pieces
//! smaller than a page are listed apart for each sort of resource that already occupies the page,
//! which keeps bufferImageGranularity without a search.

use super::lists::Lists;
use super::ranges::{Ranges, Slot, Spot};
use super::window::{self, Outcome, Window};
use super::{Placement, Request, ResourceKind};

/// A class is `group * ORDERS + order`. Group 0 holds the pieces that share no page.
const ORDERS: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Buddy {
    lists: Lists,
}

/// The smallest order that holds `size`; 64 when there is none.
fn order_of(size: u64) -> usize {
    (u64::BITS - (size - 1).leading_zeros()) as usize
}

fn page_order(ranges: &Ranges) -> usize {
    ranges.page_mask().count_ones() as usize
}

fn group_of(kind: ResourceKind) -> usize {
    match kind {
        ResourceKind::Unknown => 0,
        ResourceKind::Buffer | ResourceKind::ImageLinear => 1,
        ResourceKind::ImageOptimal => 2,
    }
}

fn top_order(ranges: &Ranges, block: u32) -> usize {
    ranges[ranges.edge(block)].offset.ilog2() as usize
}

impl Buddy {
    pub fn new() -> Self {
        Self { lists: Lists::new() }
    }

    fn add_piece(&mut self, ranges: &mut Ranges, spot: Spot, order: usize, group: usize) {
        let piece = ranges.create(1 << order, 1, None);
        ranges.edit().link(piece, spot);
        let whole = order >= page_order(ranges) || order == top_order(ranges, ranges[piece].block);
        self.lists.push(
            &mut ranges.edit(),
            piece,
            if whole { order } else { group * ORDERS + order },
        );
    }

    /// Removes a free piece and returns the node after it.
    fn take_piece(&mut self, ranges: &mut Ranges, piece: Slot) -> Slot {
        self.lists.remove(&mut ranges.edit(), piece);
        let next = ranges.edit().unlink(piece);
        ranges.discard(piece);
        next
    }

    /// The smallest suitable region around `seed`, if all that is in it can be removed.
    fn region(
        ranges: &Ranges,
        seed: Slot,
        request: &Request,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Result<Window, Window>> {
        let node = &ranges[seed];
        let top = top_order(ranges, node.block);
        let may_share = !request.kind.conflicts_with(node.kind);
        let least = if may_share { 0 } else { page_order(ranges).min(top) };
        let least = order_of(request.size).max(node.class as usize % ORDERS).max(least);
        let start_of = |order: usize| node.offset >> order << order;
        let order = (least..=top).find(|&order| start_of(order) % request.alignment == 0)?;
        let inside = |slot: Slot| {
            !ranges[slot].is_edge() && ranges[slot].offset >> order == node.offset >> order
        };
        let mut window = Window { first: seed, after: seed, cost: 0 };
        loop {
            let below = ranges[window.first].prev;
            let Some(slot) = [window.after, below].into_iter().find(|&slot| inside(slot)) else {
                return Some(Ok(window));
            };
            if ranges[slot].kind.is_some() {
                if !removable(slot) {
                    return Some(Err(window));
                }
                window.cost += ranges[slot].size;
            }
            if slot == window.after {
                window.after = ranges[slot].next;
            } else {
                window.first = slot;
            }
        }
    }
}

impl Placement for Buddy {
    fn add_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        let order = ranges[edge].offset.ilog2() as usize;
        self.add_piece(ranges, Spot { before: edge, offset: 0 }, order, 0);
    }

    fn remove_block(&mut self, ranges: &mut Ranges, edge: Slot) {
        let root = ranges[edge].next;
        self.take_piece(ranges, root);
    }

    /// The spot names the free piece to split.
    fn find(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        let order = Some(order_of(request.size)).filter(|&order| order < ORDERS)?;
        let aligned = |&piece: &Slot| ranges[piece].offset & (request.alignment - 1) == 0;
        let (lists, groups) = (&self.lists, [group_of(request.kind), 0]);
        // A piece at least as large as the alignment is aligned, so list heads nearly always do.
        let among_heads = |group: usize| {
            lists
                .classes_from(group * ORDERS + order)
                .take_while(|class| class / ORDERS == group)
                .map(|class| lists.head(class))
                .find(aligned)
        };
        let among_all = |group: usize| {
            lists
                .ascending(ranges, group * ORDERS + order)
                .take_while(|&piece| ranges[piece].class as usize / ORDERS == group)
                .find(aligned)
        };
        let piece = groups.into_iter().find_map(among_heads);
        let piece = piece.or_else(|| groups.into_iter().find_map(among_all))?;
        Some(Spot { before: piece, offset: ranges[piece].offset })
    }

    fn insert(&mut self, ranges: &mut Ranges, slot: Slot, spot: Spot, _upper: bool) {
        let available = ranges[spot.before].class as usize % ORDERS;
        let group = ranges[slot].kind.map_or(0, group_of);
        // What may share a page with nothing takes the whole page.
        let least = if group == 0 { page_order(ranges).min(available) } else { 0 };
        let order = order_of(ranges[slot].size).max(least);
        let before = self.take_piece(ranges, spot.before);
        ranges.edit().link(slot, Spot { before, offset: spot.offset });
        ranges[slot].class = (group * ORDERS + order) as u16;
        for half in order..available {
            self.add_piece(ranges, Spot { before, offset: spot.offset + (1 << half) }, half, group);
        }
    }

    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool {
        let (class, mut offset) = (ranges[slot].class as usize, ranges[slot].offset);
        let (top, mut order) = (top_order(ranges, ranges[slot].block), class % ORDERS);
        let mut before = ranges.edit().unlink(slot);
        while order < top {
            let buddy = if offset >> order & 1 == 0 { before } else { ranges[before].prev };
            if ranges[buddy].kind.is_some() || ranges[buddy].size != 1 << order {
                break;
            }
            before = self.take_piece(ranges, buddy);
            offset &= !(1 << order);
            order += 1;
        }
        self.add_piece(ranges, Spot { before, offset }, order, class / ORDERS);
        order == top
    }

    fn victims(
        &self,
        ranges: &Ranges,
        request: &Request,
        seeds: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        let around = |seed, limit| match Self::region(ranges, seed, request, removable) {
            Some(Ok(window)) if window.cost < limit => Outcome::Fits(window),
            // With a larger alignment, other seeds here may need a smaller region than this one.
            Some(Err(window)) if request.alignment <= request.size => Outcome::Hopeless(window),
            _ => Outcome::Costly,
        };
        window::cheapest(ranges, seeds, window::SEEDS, around).map(|best| best.slots(ranges))
    }

    fn validate(&self, ranges: &Ranges) -> Result<(), String> {
        let is_piece = |slot: Slot| ranges[slot].kind.is_none() && !ranges[slot].is_edge();
        let nodes = ranges.blocks().flat_map(|block| ranges.walk(block));
        self.lists.validate(ranges, nodes.filter(|&slot| is_piece(slot)).count(), |slot, class| {
            let (node, next) = (&ranges[slot], ranges[slot].next);
            let unmerged =
                is_piece(next) && ranges[next].size == node.size && node.offset & node.size == 0;
            node.size == 1 << (class % ORDERS) && node.offset % node.size == 0 && !unmerged
        })
    }
}
