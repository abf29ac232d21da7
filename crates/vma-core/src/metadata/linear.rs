//! The linear algorithm: free-at-once, stack, double stack and ring buffer.
//!
//! Each new allocation goes into one gap, the one at the cursor. The four uses differ only in
//! where that gap is:
//!
//! ```text
//!   Stack    |## older ## newer ##|  cursor  |
//!   Double   |## lower ##|  cursor  |## upper ##|
//!   Wrapped  |## newer ##|  cursor  |## older ##|   |
//! ```

use super::ranges::{NIL, Ranges, Slot, Spot};
use super::{Placement, Request};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shape {
    Stack,
    Double,
    Wrapped,
}

#[derive(Clone, Debug)]
pub(crate) struct Linear {
    shape: Shape,
    /// The node whose gap is filled next: in a stack, the edge of the newest block in use.
    cursor: Slot,
    /// Whether there is only ever one block, which a ring needs.
    single_block: bool,
    /// Edges of the blocks in use, oldest first, and of the empty ones.
    used: Vec<Slot>,
    spare: Vec<Slot>,
}

impl Linear {
    pub fn new(single_block: bool) -> Self {
        Self { shape: Shape::Stack, cursor: NIL, single_block, used: Vec::new(), spare: Vec::new() }
    }

    pub fn is_wrapped(&self) -> bool {
        self.shape == Shape::Wrapped
    }

    fn fit(ranges: &Ranges, before: Slot, request: &Request) -> Option<Spot> {
        let lowest = ranges.fit(before, request)?;
        if !request.upper {
            return Some(Spot { before, offset: lowest });
        }
        let highest = ranges.usable(before, before, request.kind)?.1 - request.size;
        Some(Spot { before, offset: highest - highest % request.alignment })
    }

    #[inline(never)]
    fn search(&self, ranges: &Ranges, request: Request) -> Option<Spot> {
        let request = &request;
        if self.cursor != NIL {
            if request.upper {
                return Self::fit(ranges, self.cursor, request).filter(|_| !self.is_wrapped());
            }
            if self.single_block && self.shape == Shape::Stack {
                return Self::fit(ranges, ranges[self.cursor].next, request);
            }
        }
        self.spare.iter().rev().find_map(|&edge| Self::fit(ranges, edge, request))
    }

    /// Follows an allocation that went anywhere but to the bottom of the cursor's gap.
    #[cold]
    fn turn(&mut self, ranges: &Ranges, slot: Slot, before: Slot, upper: bool) {
        if before != self.cursor && ranges[before].is_edge() {
            self.spare.retain(|&edge| edge != before);
            self.used.push(before);
            self.cursor = before;
        }
        if upper {
            (self.shape, self.cursor) = (Shape::Double, slot);
        } else if before != self.cursor {
            (self.shape, self.cursor) = (Shape::Wrapped, before);
        }
    }

    /// The oldest allocations of a block, as many as must go for `request` to fit.
    fn oldest(
        &self,
        ranges: &Ranges,
        edge: Slot,
        request: &Request,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        let mut victims = Vec::new();
        let starts =
            self.is_wrapped().then_some(self.cursor).into_iter().chain([ranges[edge].next]);
        for first in starts {
            let mut after = first;
            while after != edge {
                if !removable(after) {
                    return None;
                }
                victims.push(after);
                after = ranges[after].next;
                // The older part is already counted when the newer part runs into it.
                if self.is_wrapped() && after == self.cursor {
                    after = edge;
                }
                let reusable = self.single_block || after == edge;
                if reusable && ranges.fit_across(first, after, request).is_some() {
                    return Some(victims);
                }
            }
        }
        None
    }

    fn become_stack(&mut self) {
        (self.shape, self.cursor) = (Shape::Stack, self.used.last().copied().unwrap_or(NIL));
    }
}

impl Placement for Linear {
    fn add_block(&mut self, _: &mut Ranges, edge: Slot) {
        self.spare.insert(0, edge);
    }

    fn remove_block(&mut self, _: &mut Ranges, edge: Slot) {
        self.spare.retain(|&spare| spare != edge);
    }

    #[inline(always)]
    fn find(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot> {
        // With no block in use the cursor is `NIL`, whose gap is empty.
        if !request.upper
            && let Some(offset) = ranges.fit(self.cursor, request)
        {
            return Some(Spot { before: self.cursor, offset });
        }
        self.search(ranges, *request)
    }

    #[inline(always)]
    fn insert(&mut self, ranges: &mut Ranges, slot: Slot, spot: Spot, upper: bool) {
        ranges.edit().link(slot, spot);
        if upper || spot.before != self.cursor {
            self.turn(ranges, slot, spot.before, upper);
        }
    }

    #[inline(always)]
    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool {
        let next = ranges.edit().unlink(slot);
        if ranges[next].prev == next {
            self.used.retain(|&edge| edge != next);
            self.spare.push(next);
            self.become_stack();
            return true;
        }
        if self.cursor == slot {
            self.cursor = next;
        }
        if self.shape != Shape::Stack && self.cursor == next {
            let node = &ranges[next];
            if node.is_edge() || (self.is_wrapped() && ranges[node.prev].is_edge()) {
                self.become_stack();
            }
        }
        false
    }

    /// The oldest allocations, in order. Where there is no ring, a block can only be reused whole.
    fn victims(
        &self,
        ranges: &Ranges,
        request: &Request,
        _: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        if request.upper || self.shape == Shape::Double {
            return None;
        }
        self.used.iter().find_map(|&edge| self.oldest(ranges, edge, request, removable))
    }

    fn validate(&self, ranges: &Ranges) -> Result<(), String> {
        let empty = |&edge: &Slot| ranges[edge].prev == edge;
        let cursor = &ranges[self.cursor];
        let cursor_sound = match self.shape {
            Shape::Stack => self.cursor == self.used.last().copied().unwrap_or(NIL),
            Shape::Double | Shape::Wrapped => cursor.is_placed() && cursor.kind.is_some(),
        };
        if cursor_sound && self.spare.iter().all(empty) && !self.used.iter().any(empty) {
            return Ok(());
        }
        Err("the linear cursor or its list of blocks is damaged".into())
    }
}
