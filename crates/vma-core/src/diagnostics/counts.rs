//! A pool's statistics, and the check that its counters agree with its contents.

use crate::error::{Error, Result};
use crate::pool::{Access, MapReason, Pool, Use};
use crate::stats::{Counts, Statistics};

impl Pool {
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
        blocks.fold(Statistics::default(), Statistics::merge)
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
