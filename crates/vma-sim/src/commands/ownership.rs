//! Which queue family owns each byte of an exclusive buffer.
//!
//! The first family to use a byte owns it. Another may take it with no transfer, but that leaves it
//! undefined. So writing another family's bytes breaks no rule, and reading them does.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::prelude::VkResult;
use ash::vk;

use super::execution::{Bound, Execution};
use crate::model::ranges::Ranges;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Family(u32),
    /// Released by the first family, and not yet acquired by the second.
    Between([u32; 2]),
}

/// Offsets count from the start of the buffer's memory object.
#[derive(Default)]
pub struct Owners {
    ranges: BTreeMap<Owner, Ranges>,
    is_written: bool,
}

impl Owners {
    fn give(&mut self, range: Range<u64>, owner: Owner) {
        self.ranges.values_mut().for_each(|ranges| ranges.remove(&range));
        self.ranges.entry(owner).or_default().insert(range);
    }

    /// Gives `to` the parts of `range` that are `from`'s or nobody's.
    fn pass(&mut self, range: Range<u64>, from: Owner, to: Owner) {
        let others = self.ranges.iter().filter(|(owner, _)| **owner != from);
        let parts = others.fold(vec![range], |parts, (_, ranges)| {
            parts.iter().flat_map(|part| ranges.gaps(part)).collect()
        });
        parts.into_iter().for_each(|part| self.give(part, to));
    }
}

fn is_outside(family: u32) -> bool {
    matches!(family, vk::QUEUE_FAMILY_EXTERNAL | vk::QUEUE_FAMILY_FOREIGN_EXT)
}

impl Execution<'_> {
    /// `None` where ownership does not matter, or is an image's.
    fn owners(&mut self, bound: Bound) -> Option<&mut Owners> {
        let needs_transfers = !self.call.driver.has("VK_KHR_maintenance9");
        let resource = self.resources.get_mut(&bound.id)?;
        (needs_transfers && resource.image.is_none() && resource.info.queue_families.is_empty())
            .then_some(&mut resource.owners)
    }

    pub fn own_to_write(&mut self, bound: Bound, range: Range<u64>) {
        let own = Owner::Family(self.pool.family);
        if let Some(owners) = self.owners(bound) {
            owners.is_written = true;
            owners.give(range, own);
        }
    }

    pub fn own_to_read(&mut self, bound: Bound, range: Range<u64>) -> VkResult<()> {
        let (id, family) = (bound.id, self.pool.family);
        let (own, is_blank) = (Owner::Family(family), self.memory_mut(bound)?.contents.is_blank());
        let Some(owners) = self.owners(bound) else { return Ok(()) };
        // Bytes that nobody has written were undefined already.
        let has_contents = owners.is_written || !is_blank;
        let holders = owners.ranges.iter().filter(|(_, ranges)| ranges.overlaps(&range));
        let other = holders.map(|(&owner, _)| owner).find(|&owner| has_contents && owner != own);
        owners.give(range, own);
        let whose = match other {
            None => return Ok(()),
            Some(Owner::Family(owner)) => format!("family {owner} owns"),
            Some(Owner::Between([from, to])) => format!("family {from} has released to {to}"),
        };
        self.call.violate(format_args!(
            "queue family {family} reads bytes of exclusive {id:?} that {whose}; they are \
             undefined without a release and an acquire"
        ));
        Ok(())
    }

    /// A buffer barrier's release or acquire, if it is either.
    pub fn transfer_ownership(&mut self, bound: Bound, range: Range<u64>, [from, to]: [u32; 2]) {
        let (family, between) = (self.pool.family, Owner::Between([from, to]));
        let Some(owners) = self.owners(bound).filter(|_| from != to) else { return };
        if family == from {
            owners.pass(range, Owner::Family(from), between);
        } else if family == to && is_outside(from) {
            owners.give(range, Owner::Family(to));
        } else if family == to {
            owners.pass(range, between, Owner::Family(to));
        } else {
            self.call.violate(format_args!(
                "queue family {family} cannot transfer {:?} from family {from} to {to}",
                bound.id
            ));
        }
    }
}
