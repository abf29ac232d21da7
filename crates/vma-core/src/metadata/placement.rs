//! What a placement algorithm must do.

use super::Request;
use super::ranges::{Ranges, Slot, Spot};

/// A placement algorithm. It indexes the free space of the blocks that it is given.
pub(crate) trait Placement {
    /// Takes on an empty block.
    fn add_block(&mut self, ranges: &mut Ranges, edge: Slot);

    /// Lets go of an empty block.
    fn remove_block(&mut self, ranges: &mut Ranges, edge: Slot);

    /// A place for `request`; `None` only if the algorithm's rules leave none.
    fn find(&mut self, ranges: &Ranges, request: &Request) -> Option<Spot>;

    /// Links `slot` in at a spot that `find` has just returned.
    fn insert(&mut self, ranges: &mut Ranges, slot: Slot, spot: Spot, upper: bool);

    /// Unlinks `slot`, and says whether its block is now empty.
    fn remove(&mut self, ranges: &mut Ranges, slot: Slot) -> bool;

    /// Removable allocations, as few bytes as practical, without which `find` would succeed.
    /// `seeds` yields every removable allocation, the most promising first.
    fn victims(
        &self,
        ranges: &Ranges,
        request: &Request,
        seeds: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>>;

    /// Checks the algorithm's own index against the ranges.
    fn validate(&self, ranges: &Ranges) -> Result<(), String>;
}
