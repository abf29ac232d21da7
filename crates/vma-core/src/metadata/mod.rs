//! Which offsets of which blocks are in use. Nothing here knows Vulkan.
//!
//! [`Ranges`] stores the allocations; an algorithm, behind [`Placement`], chooses where they go.

#![forbid(unsafe_code)]

mod buddy;
mod first_fit;
mod linear;
mod lists;
mod motion;
mod moves;
mod placement;
mod ranges;
mod request;
mod tlsf;
pub(crate) mod window;
mod zones;

use buddy::Buddy;
use linear::Linear;
pub(crate) use motion::{Copying, Motion};
pub(crate) use placement::Placement;
pub(crate) use ranges::{NIL, Node, Ranges, Slot, Spot};
pub use request::{Algorithm, ResourceKind};
pub(crate) use request::{Request, Strategy, Zone};
pub(crate) use tlsf::Tlsf;
use zones::Zoned;

/// Why the metadata cannot do what was asked.
#[derive(Debug)]
pub(crate) enum Fault {
    /// Its algorithm never can.
    Unsupported(&'static str),
    /// It cannot at the moment.
    Untimely(&'static str),
    Damaged(String),
}

#[derive(Clone, Debug)]
#[repr(u8)]
#[allow(clippy::large_enum_variant)] // A box would cost the hot path a load.
enum Placer {
    Tlsf(Tlsf),
    Zoned(Zoned),
    Linear(Linear),
    Buddy(Buddy),
}

/// Static dispatch, so that the hot path is inlined.
macro_rules! dispatch {
    ($placer:expr, $method:ident($($argument:expr),*)) => {
        match $placer {
            Placer::Tlsf(placer) => placer.$method($($argument),*),
            Placer::Zoned(placer) => placer.$method($($argument),*),
            Placer::Linear(placer) => placer.$method($($argument),*),
            Placer::Buddy(placer) => placer.$method($($argument),*),
        }
    };
}

/// The blocks of one pool or virtual block.
#[derive(Clone, Debug)]
pub(crate) struct Metadata {
    pub ranges: Ranges,
    placer: Placer,
    /// Bytes kept free after each allocation.
    margin: u64,
    /// How many allocations have ever been placed, and removed again.
    placed: u64,
    removed: u64,
    /// Bytes placed now, with margins.
    bytes: u64,
}

impl Metadata {
    pub fn new(algorithm: Algorithm, granularity: u64, margin: u64, single_block: bool) -> Self {
        let placer = match algorithm {
            Algorithm::Tlsf => Placer::Tlsf(Tlsf::new(Zone::Main)),
            Algorithm::Linear => Placer::Linear(Linear::new(single_block)),
            Algorithm::Buddy => Placer::Buddy(Buddy::new()),
        };
        Self { ranges: Ranges::new(granularity), placer, margin, placed: 0, removed: 0, bytes: 0 }
    }

    /// TLSF that tells zones apart. Any other metadata has all its blocks in the main zone.
    pub fn zoned(granularity: u64, margin: u64) -> Self {
        let placer = Placer::Zoned(Zoned::new(Tlsf::new(Zone::Main)));
        Self { placer, ..Self::new(Algorithm::Linear, granularity, margin, false) }
    }

    #[inline(always)]
    pub fn algorithm(&self) -> Algorithm {
        match self.placer {
            Placer::Tlsf(_) | Placer::Zoned(_) => Algorithm::Tlsf,
            Placer::Linear(_) => Algorithm::Linear,
            Placer::Buddy(_) => Algorithm::Buddy,
        }
    }

    #[inline(always)]
    pub fn margin(&self) -> u64 {
        self.margin
    }

    pub fn count(&self) -> u64 {
        self.placed - self.removed
    }

    /// Bytes in use, without margins.
    pub fn bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.count() * self.margin)
    }

    /// Changes whenever space is freed.
    pub fn removals(&self) -> u64 {
        self.removed
    }

    /// The size that the caller asked for.
    #[inline(always)]
    pub fn size_of(&self, slot: Slot) -> u64 {
        self.ranges[slot].size.saturating_sub(self.margin)
    }

    pub fn add_block(&mut self, block: u32, size: u64, zone: Zone) {
        let edge = self.ranges.add_block(block, size, zone);
        dispatch!(&mut self.placer, add_block(&mut self.ranges, edge));
    }

    pub fn remove_block(&mut self, block: u32) {
        let edge = self.ranges.edge(block);
        dispatch!(&mut self.placer, remove_block(&mut self.ranges, edge));
        self.ranges.remove_block(block);
    }

    pub fn grow(&mut self, block: u32, size: u64) -> Result<(), Fault> {
        let Placer::Tlsf(tlsf) = &mut self.placer else {
            return Err(Fault::Unsupported("only a TLSF block can grow"));
        };
        tlsf.grow(&mut self.ranges, block, size);
        Ok(())
    }

    /// Refuses a request for the upper stack where there is none.
    #[cold]
    pub fn check_upper(&self) -> Result<(), Fault> {
        match &self.placer {
            Placer::Linear(linear) if linear.is_wrapped() => Err(Fault::Untimely(
                "UPPER_ADDRESS cannot be used while the block is a ring that has wrapped around",
            )),
            Placer::Linear(_) => Ok(()),
            _ => Err(Fault::Unsupported("UPPER_ADDRESS needs the linear algorithm")),
        }
    }

    /// Places an allocation wherever the algorithm finds room.
    #[inline(always)]
    pub fn allocate(&mut self, request: &Request) -> Option<Slot> {
        let slot = 'placed: {
            // One copy of the TLSF path serves both of its forms.
            let tlsf = match &mut self.placer {
                Placer::Tlsf(tlsf) => tlsf,
                Placer::Zoned(zoned) => zoned.of(request.zone),
                Placer::Linear(linear) => break 'placed place(linear, &mut self.ranges, request),
                Placer::Buddy(buddy) => {
                    break 'placed place_buddy(buddy, &mut self.ranges, *request);
                }
            };
            place(tlsf, &mut self.ranges, request)
        }?;
        if self.ranges.counts_use {
            self.ranges.entry(self.ranges[slot].block).used += request.size;
        }
        self.placed += 1;
        self.bytes = self.bytes.wrapping_add(request.size);
        Some(slot)
    }

    /// Places an allocation in a block that has just been added for it. Only TLSF is free to; the
    /// others keep to their order.
    pub fn allocate_in_new(&mut self, block: u32, request: &Request) -> Option<Slot> {
        if self.algorithm() != Algorithm::Tlsf {
            return self.allocate(request);
        }
        let before = self.ranges.edge(block);
        let offset = self.ranges.fit(before, request)?;
        let slot = self.ranges.create(request.size, request.alignment, Some(request.kind));
        self.place_at(slot, Spot { before, offset });
        Some(slot)
    }

    /// Gives up an allocation's place but keeps its slot. Says whether its block is now empty.
    #[inline(always)]
    pub fn unplace(&mut self, slot: Slot) -> bool {
        self.removed += 1;
        self.bytes = self.bytes.wrapping_sub(self.ranges[slot].size);
        dispatch!(&mut self.placer, remove(&mut self.ranges, slot))
    }

    /// Ends a placed allocation. Says whether its block is now empty.
    #[inline(always)]
    pub fn free(&mut self, slot: Slot) -> bool {
        let emptied = self.unplace(slot);
        self.ranges.discard(slot);
        emptied
    }

    /// See [`Placement::victims`].
    pub fn victims(
        &self,
        request: &Request,
        seeds: &mut dyn Iterator<Item = Slot>,
        removable: &dyn Fn(Slot) -> bool,
    ) -> Option<Vec<Slot>> {
        dispatch!(&self.placer, victims(&self.ranges, request, seeds, removable))
    }

    /// The allocations of a block by address.
    pub fn allocations(&self, block: u32) -> impl Iterator<Item = Slot> + '_ {
        self.ranges.walk(block).filter(|&slot| self.ranges[slot].kind.is_some())
    }

    pub fn is_block_empty(&self, block: u32) -> bool {
        // An empty buddy block is one free piece.
        let (edge, ranges) = (self.ranges.edge(block), &self.ranges);
        let first = &ranges[ranges[edge].next];
        first.kind.is_none() && first.next == edge
    }

    pub fn block_size(&self, block: u32) -> u64 {
        self.ranges[self.ranges.edge(block)].offset
    }

    /// A block from end to end as `(offset, size, allocation)`; margins count as unused.
    pub fn segments(&self, block: u32) -> impl Iterator<Item = (u64, u64, Option<Slot>)> + '_ {
        let mut end = 0;
        let nodes = self.allocations(block).chain([self.ranges.edge(block)]);
        nodes
            .flat_map(move |slot| {
                let (offset, size) = (self.ranges[slot].offset, self.size_of(slot));
                let unused = (end, offset - end, None);
                end = offset + size;
                [unused, (offset, size, Some(slot))]
            })
            .filter(|&(_, size, _)| size > 0)
    }

    /// The unused bytes of a block that no request can have.
    pub fn wasted_bytes(&self, block: u32) -> u64 {
        let Placer::Buddy(_) = self.placer else {
            return self.allocations(block).count() as u64 * self.margin;
        };
        // What neither an allocation nor a free piece covers is lost to rounding.
        let covered = self.ranges.walk(block).map(|slot| match self.ranges[slot].kind {
            Some(_) => self.size_of(slot),
            None => self.ranges[slot].size,
        });
        self.block_size(block) - covered.sum::<u64>()
    }

    pub fn validate(&self) -> Result<(), Fault> {
        let damaged = Fault::Damaged;
        let (mut count, mut bytes) = (0, 0u64);
        for block in self.ranges.blocks() {
            self.ranges.validate_block(block).map_err(damaged)?;
            for slot in self.allocations(block) {
                (count, bytes) = (count + 1, bytes.wrapping_add(self.ranges[slot].size));
            }
        }
        if (count, bytes) != (self.count(), self.bytes) {
            return Err(damaged(format!("the counters miss {count} allocations of {bytes} bytes")));
        }
        dispatch!(&self.placer, validate(&self.ranges)).map_err(damaged)
    }
}

#[inline(always)]
fn place(placer: &mut impl Placement, ranges: &mut Ranges, request: &Request) -> Option<Slot> {
    let spot = placer.find(ranges, request)?;
    let slot = ranges.create(request.size, request.alignment, Some(request.kind));
    placer.insert(ranges, slot, spot, request.upper);
    Some(slot)
}

/// Out of line, with its own copy of the request, so that the others' can stay in registers.
#[inline(never)]
fn place_buddy(buddy: &mut Buddy, ranges: &mut Ranges, request: Request) -> Option<Slot> {
    place(buddy, ranges, &request)
}
