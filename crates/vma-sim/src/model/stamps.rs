//! Bytes of any memory objects, each with the number of the last submission to have touched it.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk;

/// Bytes of one memory object.
pub type Place = (vk::DeviceMemory, Range<u64>);

/// Ranges that do not overlap: the end and the serial number of each, by its memory and start.
#[derive(Default)]
pub struct Stamps(BTreeMap<(vk::DeviceMemory, u64), (u64, u64)>);

impl Stamps {
    /// The parts that lie in a scope, which is everything for `None`.
    pub fn within(&self, scope: Option<&Place>) -> Vec<(Place, u64)> {
        let Some((memory, range)) = scope else {
            let all = self.0.iter();
            return all.map(|(&(at, start), &(end, serial))| ((at, start..end), serial)).collect();
        };
        let before = self.0.range((*memory, 0)..(*memory, range.end)).rev();
        let parts = before.map(|(&(_, start), &(end, serial))| {
            ((*memory, start.max(range.start)..end.min(range.end)), serial)
        });
        parts.take_while(|((_, part), _)| !part.is_empty()).collect()
    }

    /// Whether a submission later than `serial` has touched any byte of a place.
    pub fn any_after(&self, place: &Place, serial: u64) -> bool {
        self.within(Some(place)).iter().any(|&(_, found)| found > serial)
    }

    /// Stamps a place, but for the bytes that have a later number.
    pub fn insert(&mut self, place: &Place, serial: u64) {
        let earlier = self.take(Some(place));
        self.put(place, serial);
        for (part, later) in earlier.into_iter().filter(|&(_, found)| found > serial) {
            self.take(Some(&part));
            self.put(&part, later);
        }
    }

    /// The place must have no stamps.
    fn put(&mut self, &(memory, Range { start, end }): &Place, serial: u64) {
        match self.0.range_mut((memory, 0)..(memory, start)).next_back() {
            Some((_, before)) if *before == (start, serial) => before.0 = end,
            _ if start < end => drop(self.0.insert((memory, start), (end, serial))),
            _ => {}
        }
    }

    /// Removes the parts that lie in a scope, and gives them.
    pub fn take(&mut self, scope: Option<&Place>) -> Vec<(Place, u64)> {
        let parts = self.within(scope);
        for &((memory, ref part), serial) in &parts {
            let whole = self.0.range(..=(memory, part.start)).next_back();
            let Some((&(_, start), &(end, _))) = whole else { continue };
            self.0.remove(&(memory, start));
            for rest in [start..part.start, part.end..end].into_iter().filter(|r| !r.is_empty()) {
                self.0.insert((memory, rest.start), (rest.end, serial));
            }
        }
        parts
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;

    use super::*;

    #[test]
    fn any_two_stamps_and_a_removal_agree_with_an_array() {
        let [memory, other] = [1, 2].map(vk::DeviceMemory::from_raw);
        let ranges = || (0..=5).flat_map(|end| (0..=end).map(move |start| start..end));
        for (first, second) in ranges().flat_map(|a| ranges().map(move |b| (a.clone(), b))) {
            for (removed, serial) in ranges().flat_map(|r| [1, 2, 3].map(|s| (r.clone(), s))) {
                let mut stamps = Stamps::default();
                stamps.insert(&(other, 0..5), 9);
                stamps.insert(&(memory, first.clone()), 2);
                stamps.insert(&(memory, second.clone()), serial);
                stamps.take(Some(&(memory, removed.clone())));
                for at in 0..5 {
                    let both = [(&first, 2), (&second, serial)].into_iter();
                    let kept = both.filter(|(r, _)| r.contains(&at) && !removed.contains(&at));
                    let found = stamps.within(Some(&(memory, at..at + 1)));
                    assert_eq!(found.first().map(|part| part.1), kept.map(|part| part.1).max());
                }
                assert_eq!(stamps.take(None).last(), Some(&((other, 0..5), 9)));
            }
        }
    }
}
