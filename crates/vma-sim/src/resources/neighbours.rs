//! The checks between resources in one memory object, which no validation layer makes.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::{Resource, ResourceId, Sharing};
use crate::driver::Call;

struct Claim {
    end: u64,
    owner: ResourceId,
    optimal: bool,
}

/// A temporary buffer may lie over an optimal image only to copy it, which shows in time.
#[derive(Default)]
struct Temporary {
    is_used: bool,
    uncopied: Vec<(ResourceId, Range<u64>)>,
}

#[derive(Default)]
pub struct Neighbours {
    /// The ranges that resources hold alone, by offset. They never overlap, so a new one need only
    /// be compared with its two neighbours.
    claims: BTreeMap<u64, Claim>,
    /// Aliases included.
    optimal_images: BTreeMap<ResourceId, Range<u64>>,
    /// Buffers for acceleration structures and the like, aliases included.
    opaque_buffers: BTreeMap<ResourceId, Range<u64>>,
    temporaries: HashMap<ResourceId, Temporary>,
    /// Where the next bind gives a buffer its new handle.
    pub resized: Option<u64>,
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

fn check_pages(
    call: &Call,
    (id, ours): (ResourceId, &Range<u64>),
    (other, theirs): (ResourceId, &Range<u64>),
) {
    let page = call.driver.profile.buffer_image_granularity.max(1);
    // The gap runs from the earlier one's end to the later one's start.
    let (gap_start, gap_end) = (ours.end.min(theirs.end), ours.start.max(theirs.start));
    check!(
        call,
        (gap_start - 1) / page != gap_end / page,
        "{id:?} at {ours:?} shares a bufferImageGranularity page ({page}) with {other:?} at {theirs:?}"
    );
}

impl Neighbours {
    /// Whether a bind at this offset is for a resize in place, which then takes over the claim.
    pub fn take_over(&mut self, offset: u64) -> bool {
        let is_resize = self.resized.take() == Some(offset);
        if is_resize {
            self.claims.remove(&offset);
        }
        is_resize
    }

    pub fn add(&mut self, call: &Call, id: ResourceId, resource: &Resource, range: Range<u64>) {
        let optimal = resource.image.as_ref().is_some_and(|image| image.optimal);
        match resource.sharing {
            Sharing::Alone => self.claim(call, id, optimal, &range),
            Sharing::Alias => {}
            Sharing::Temporary => {
                let mut temporary = Temporary::default();
                for (&image, theirs) in &self.optimal_images {
                    if overlap(&range, theirs) {
                        temporary.uncopied.push((image, theirs.clone()));
                    } else {
                        check_pages(call, (id, &range), (image, theirs));
                    }
                }
                self.temporaries.insert(id, temporary);
            }
        }
        if optimal {
            self.optimal_images.insert(id, range);
        } else if resource.is_opaque_buffer() {
            self.opaque_buffers.insert(id, range);
        }
    }

    fn claim(&mut self, call: &Call, id: ResourceId, optimal: bool, range: &Range<u64>) {
        let start = range.start;
        let neighbours =
            [self.claims.range(..start).next_back(), self.claims.range(start..).next()];
        for (&other_start, other) in neighbours.into_iter().flatten() {
            let (other_id, theirs) = (other.owner, other_start..other.end);
            if !check!(
                call,
                !overlap(range, &theirs),
                "{id:?} at {range:?} overlaps {other_id:?} at {theirs:?}"
            ) {
                return;
            }
            if optimal != other.optimal {
                check_pages(call, (id, range), (other_id, &theirs));
            }
        }
        self.claims.insert(start, Claim { end: range.end, owner: id, optimal });
    }

    /// A copy has reached these bytes through a resource.
    pub fn copied(&mut self, id: ResourceId, range: &Range<u64>) {
        if let Some(temporary) = self.temporaries.get_mut(&id) {
            temporary.is_used = true;
            temporary.uncopied.retain(|(_, image)| !overlap(image, range));
        }
    }

    pub fn has_opaque_buffer(&self, range: &Range<u64>) -> bool {
        self.opaque_buffers.values().any(|buffer| overlap(buffer, range))
    }

    pub fn remove(&mut self, call: &Call, id: ResourceId, start: u64) {
        if self.claims.get(&start).is_some_and(|claim| claim.owner == id) {
            self.claims.remove(&start);
        }
        self.optimal_images.remove(&id);
        self.opaque_buffers.remove(&id);
        if let Some(temporary) = self.temporaries.remove(&id).filter(|temporary| temporary.is_used)
            && let Some((image, theirs)) = temporary.uncopied.first()
        {
            call.violate(format_args!(
                "temporary {id:?} at {start} lay over optimal {image:?} at {theirs:?}, which it did not copy"
            ));
        }
    }

    pub fn vacate(&mut self, range: Range<u64>) {
        while let Some((&start, _)) = self.claims.range(range.clone()).next() {
            self.claims.remove(&start);
        }
        self.optimal_images.retain(|_, image| !range.contains(&image.start));
    }
}
