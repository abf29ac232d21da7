//! What may lie where in a block, by brute force and in 128 bits.

use vma_core::{Algorithm, ResourceKind as Kind, Statistics};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extent {
    pub offset: u64,
    pub size: u64,
    pub alignment: u64,
    pub kind: Kind,
}

/// One block, with its allocations by address.
#[derive(Clone, Debug)]
pub struct Space {
    pub algorithm: Algorithm,
    pub granularity: u64,
    pub margin: u64,
    pub size: u64,
    pub extents: Vec<Extent>,
}

fn may_share_a_page(a: Kind, b: Kind) -> bool {
    a != Kind::Unknown
        && b != Kind::Unknown
        && (a == Kind::ImageOptimal) == (b == Kind::ImageOptimal)
}

impl Space {
    pub fn holding(mut self, extents: impl Iterator<Item = Extent>) -> Self {
        self.extents = extents.collect();
        self.extents.sort_unstable_by_key(|extent| extent.offset);
        self
    }

    fn capacity(&self) -> u128 {
        if self.algorithm == Algorithm::Buddy { 1 << self.size.ilog2() } else { self.size.into() }
    }

    /// The bytes that an allocation keeps from others.
    fn footprint(&self, extent: &Extent) -> u128 {
        let size = u128::from(extent.size) + u128::from(self.margin);
        if self.algorithm == Algorithm::Buddy { size.next_power_of_two() } else { size }
    }

    fn end(&self, extent: &Extent) -> u128 {
        u128::from(extent.offset) + self.footprint(extent)
    }

    fn clash(&self, low: &Extent, high: &Extent) -> bool {
        let page = if may_share_a_page(low.kind, high.kind) { 1 } else { self.granularity.into() };
        (self.end(low) - 1) / page >= u128::from(high.offset) / page
    }

    pub fn check(&self) {
        for (index, extent) in self.extents.iter().enumerate() {
            assert_eq!(extent.offset % extent.alignment, 0, "{extent:?} is misaligned");
            assert!(self.end(extent) <= self.capacity(), "{extent:?} leaves its block");
            if let Some(next) = self.extents.get(index + 1) {
                assert!(!self.clash(extent, next), "{extent:?} meets {next:?}");
            }
        }
    }

    /// The lowest offset at which `wanted` could lie.
    pub fn lowest(&self, wanted: Extent) -> Option<u64> {
        let mut step = u128::from(wanted.alignment);
        if self.algorithm == Algorithm::Buddy {
            step = step.max(self.footprint(&wanted));
        }
        (0..=self.extents.len()).find_map(|index| {
            let (below, above) = self.extents.split_at(index);
            let start = below.last().map_or(0, |extent| self.end(extent));
            [start, start.next_multiple_of(self.granularity.into())].into_iter().find_map(|start| {
                let offset = start.next_multiple_of(step).try_into().ok()?;
                let here = Extent { offset, ..wanted };
                let fits = self.end(&here) <= self.capacity()
                    && !above.iter().any(|other| self.clash(&here, other))
                    && !below.iter().rev().any(|other| self.clash(other, &here));
                fits.then_some(offset)
            })
        })
    }

    /// Whether the algorithm must find room. A linear block need not use its holes.
    pub fn must_take(&self, wanted: Extent) -> bool {
        (self.algorithm != Algorithm::Linear || self.extents.is_empty())
            && self.lowest(wanted).is_some()
    }

    /// The fewest bytes, with margins, whose removal makes room.
    pub fn cheapest_eviction(&self, wanted: Extent, may_go: impl Fn(u64) -> bool) -> Option<u64> {
        let from = |first: usize| {
            let (mut rest, mut cost) = (self.clone(), 0);
            while rest.extents.get(first).is_some_and(|extent| may_go(extent.offset)) {
                cost += rest.extents.remove(first).size + self.margin;
                if rest.lowest(wanted).is_some() {
                    return Some(cost);
                }
            }
            None
        };
        (0..self.extents.len()).filter_map(from).min()
    }
}

pub fn check_statistics(spaces: &[Space], found: Statistics) {
    let (mut used, mut unused) = (Vec::new(), Vec::new());
    for space in spaces {
        let mut end = 0;
        for extent in &space.extents {
            used.push(extent.size);
            unused.push(extent.offset - end);
            end = extent.offset + extent.size;
        }
        unused.push(space.size - end);
    }
    unused.retain(|&size| size > 0);
    let summary = |sizes: &[u64]| {
        let (least, most) = (sizes.iter().min(), sizes.iter().max());
        [sizes.len() as u64, sizes.iter().sum(), *least.unwrap_or(&0), *most.unwrap_or(&0)]
    };
    assert_eq!(
        (found.block_count, found.block_bytes),
        (spaces.len() as u64, spaces.iter().map(|space| space.size).sum())
    );
    assert_eq!(
        [
            found.allocation_count,
            found.allocation_bytes,
            found.allocation_size_min,
            found.allocation_size_max
        ],
        summary(&used)
    );
    assert_eq!(
        [
            found.unused_range_count,
            found.unused_bytes(),
            found.unused_range_size_min,
            found.unused_range_size_max
        ],
        summary(&unused)
    );
}
