//! A pool's statistics, and the check that its counters agree with its contents.

use crate::error::{Error, Result};
use crate::metadata::Slot;
use crate::pool::{Access, MapReason, Pool, Role, Use};
use crate::stats::{Counts, Statistics};

/// The name of staging that is an allocation, and no block of a staging pool.
pub(crate) const STAGING_NAME: &str = "pyvma staging";

impl Pool {
    /// Whether it has been ended, and keeps its memory for the device's sake.
    pub fn is_retired(&self, slot: Slot) -> bool {
        self.is_freed(slot) && !self.is_lost(slot) && !self.is_staging(slot)
    }

    fn is_staging(&self, slot: Slot) -> bool {
        let name = self.detail(slot).and_then(|detail| detail.labels.name.as_deref());
        self.is_freed(slot) && name == Some(STAGING_NAME)
    }

    pub fn block_bytes(&self) -> u64 {
        self.blocks.bytes()
    }

    #[inline(always)]
    pub fn allocation_bytes(&self) -> u64 {
        self.metadata.bytes() + self.blocks.dedicated_bytes()
    }

    /// Allocations that hold memory.
    pub fn allocation_count(&self) -> u64 {
        self.metadata.count() + (self.blocks.len() - self.blocks.shared_count()) as u64
    }

    pub fn counts(&self) -> Counts {
        Counts {
            block_count: self.blocks.len() as u64,
            block_bytes: self.block_bytes(),
            allocation_count: self.allocation_count(),
            allocation_bytes: self.allocation_bytes(),
        }
    }

    pub fn block_statistics(&self, key: u32) -> Statistics {
        match &self.blocks[key as usize] {
            block if matches!(block.used_by, Use::Dedicated(_)) => {
                Statistics::of_dedicated(block.size)
            }
            _ => Statistics::of_block(&self.metadata, key),
        }
    }

    pub fn statistics(&self) -> Statistics {
        let blocks = self.blocks.iter().map(|(key, _)| self.block_statistics(key));
        let Statistics { live_bytes, retired_bytes, staging_bytes, empty_bytes, .. } =
            self.breakdown();
        let total = blocks.fold(Statistics::default(), Statistics::merge);
        Statistics { live_bytes, retired_bytes, staging_bytes, empty_bytes, ..total }
    }

    /// The bytes of its blocks, and what they are for. It walks nothing unless something has ended.
    pub fn breakdown(&self) -> Statistics {
        let has_ended = self.details.iter().any(|(_, detail)| detail.is_freed);
        let bytes = |is_counted: fn(&Self, Slot) -> bool| {
            let slots =
                self.slots().take_while(|_| has_ended).filter(|&slot| is_counted(self, slot));
            slots.map(|slot| self.metadata.size_of(slot)).fold(0, u64::saturating_add)
        };
        let (retired_bytes, staged) = (bytes(Self::is_retired), bytes(Self::is_staging));
        let empty = self.metadata.ranges.blocks().filter(|&key| self.metadata.is_block_empty(key));
        let empty = empty.map(|key| self.blocks[key as usize].size).fold(0, u64::saturating_add);
        let (staging_bytes, empty_bytes) =
            if self.role == Role::Staging { (empty, 0) } else { (staged, empty) };
        Statistics {
            block_bytes: self.block_bytes(),
            live_bytes: self
                .allocation_bytes()
                .saturating_sub(retired_bytes)
                .saturating_sub(staged),
            retired_bytes,
            staging_bytes,
            empty_bytes,
            ..Statistics::default()
        }
    }

    /// Checks the metadata, and that the pool's own counts agree with it.
    pub fn validate(&self) -> Result<()> {
        self.metadata.validate()?;
        let total = self.statistics();
        let count =
            |test: &dyn Fn(_) -> bool| self.slots().filter(|&slot| test(slot)).count() as u64;
        let persistent: u64 = self
            .blocks
            .iter()
            .map(|(_, block)| u64::from(block.mapping.holds(MapReason::Persistent)))
            .sum();
        let details = || self.slots().filter_map(|slot| self.detail(slot));
        let checks = [
            (
                "dedicated allocations",
                total.dedicated_count,
                count(&|slot| self.is_dedicated(slot)),
            ),
            ("dedicated bytes", total.dedicated_bytes, self.blocks.dedicated_bytes()),
            (
                "blocks",
                total.block_count - total.dedicated_count,
                self.blocks.shared_count() as u64,
            ),
            ("block bytes", total.block_bytes, self.blocks.bytes()),
            (
                "persistent mappings",
                count(&|slot| self.access(slot) == Access::Persistent),
                persistent,
            ),
            ("details", details().count() as u64, self.details.len() as u64),
            (
                "resources",
                self.slots().map(|slot| self.resource_keys(slot).len() as u64).sum(),
                self.resources.keys().len() as u64,
            ),
        ];
        match checks.into_iter().find(|(_, found, counted)| found != counted) {
            Some((what, found, counted)) => Err(Error::Corruption(format!(
                "the bookkeeping is damaged: {} has {found} {what} but counts {counted}",
                self.title()
            ))),
            None => Ok(()),
        }
    }
}
