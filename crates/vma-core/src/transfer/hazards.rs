//! Whether a command may run alongside those since the last barrier.
//!
//! Bytes are compared by their place in memory, so that aliases meet. An image counts as written
//! all over its allocation, since a transition may rewrite it; its own copies are compared by region.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ash::vk;

use super::command::{Command, Place, Span, Work};

/// Regions of one image are compared pair by pair, so a barrier comes after this many.
const MOST_REGIONS: usize = 1024;

/// Disjoint ranges: the end of each, by its memory and start.
#[derive(Default)]
struct Places(BTreeMap<(vk::DeviceMemory, u64), u64>);

impl Places {
    /// The last range that overlaps a place.
    fn find(&self, (memory, range): &Place) -> Option<Range<u64>> {
        let (&(found, start), &end) = self.0.range(..(*memory, range.end)).next_back()?;
        (found == *memory && end > range.start).then_some(start..end)
    }

    fn insert(&mut self, mut place: Place) {
        // Buffers are mostly written in the order of their making, so one range keeps growing.
        if let Some(mut last) = self.0.last_entry()
            && (last.key().0, *last.get()) == (place.0, place.1.start)
        {
            last.insert(place.1.end);
            return;
        }
        while let Some(other) = self.find(&place) {
            self.0.remove(&(place.0, other.start));
            place.1 = place.1.start.min(other.start)..place.1.end.max(other.end);
        }
        self.0.insert((place.0, place.1.start), place.1.end);
    }
}

#[derive(Default)]
pub(super) struct Hazards<'a> {
    read: Places,
    written: Places,
    images: HashMap<vk::Image, Vec<&'a Work>>,
}

fn meet(a: &vk::BufferImageCopy, b: &vk::BufferImageCopy) -> bool {
    let sides = |copy: &vk::BufferImageCopy| {
        let (at, size, part) = (copy.image_offset, copy.image_extent, copy.image_subresource);
        [
            (at.x as u32, size.width),
            (at.y as u32, size.height),
            (at.z as u32, size.depth),
            (part.base_array_layer, part.layer_count),
            (part.mip_level, 1),
        ]
    };
    // Aspects are not told apart: depth and stencil may share their bytes.
    sides(a).into_iter().zip(sides(b)).all(|((a, m), (b, n))| a < b + n && b < a + m)
}

fn are_independent(a: &Work, b: &Work) -> bool {
    match (a, b) {
        (Work::Write(_, a), Work::Write(_, b)) => !meet(a, b),
        (Work::Read(..), Work::Read(..)) | (Work::Transition, _) | (_, Work::Transition) => true,
        _ => false,
    }
}

impl<'a> Hazards<'a> {
    /// Notes a command, unless it needs a barrier first.
    pub fn admit(&mut self, command: &'a Command) -> bool {
        let place = |span: &Span, size| span.place.map(|(memory, at)| (memory, at..at + size));
        match command {
            Command::Copy { from, to, size } => self.touch(place(from, size), place(to, size)),
            Command::CopyImage(_) => true,
            Command::Fill { to, size, .. } => self.touch(None, place(to, size)),
            Command::Image { image, work, .. } => {
                let is_free = match self.images.get(&image.handle) {
                    Some(earlier) => {
                        // The validation layer takes some disjoint compressed regions to overlap.
                        !(image.is_compressed && matches!(work, Work::Write(..)))
                            && earlier.len() < MOST_REGIONS
                            && earlier.iter().all(|earlier| are_independent(earlier, work))
                    }
                    None => self.touch(None, Some(image.place.clone())),
                };
                if is_free {
                    self.images.entry(image.handle).or_default().push(work);
                }
                is_free
            }
        }
    }

    fn touch(&mut self, read: Option<Place>, written: Option<Place>) -> bool {
        let is_free = read.iter().chain(&written).all(|place| self.written.find(place).is_none())
            && written.iter().all(|place| self.read.find(place).is_none());
        if is_free {
            read.into_iter().for_each(|place| self.read.insert(place));
            written.into_iter().for_each(|place| self.written.insert(place));
        }
        is_free
    }
}
