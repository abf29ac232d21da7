//! Finds the cheapest run of neighbouring allocations whose removal makes room for a request.
//!
//! Eviction and defragmentation both ask this. They offer *seeds*, likely members of such a run.

use std::collections::HashSet;

use super::Request;
use super::ranges::{Ranges, Slot};

/// Seeds compared before the best run so far is accepted.
pub(super) const SEEDS: usize = 64;

/// The nodes from `first` up to but not including `after`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Window {
    pub first: Slot,
    pub after: Slot,
    /// Bytes that would be removed.
    pub cost: u64,
}

impl Window {
    pub fn slots(self, ranges: &Ranges) -> Vec<Slot> {
        std::iter::successors(Some(self.first), |&slot| Some(ranges[slot].next))
            .take_while(|&slot| slot != self.after)
            .filter(|&slot| ranges[slot].kind.is_some())
            .collect()
    }
}

pub(crate) enum Outcome {
    Fits(Window),
    /// No seed in this window can succeed.
    Hopeless(Window),
    /// Costs at least the limit.
    Costly,
}

/// Grows a window upwards from `seed`, then downwards, until `request` fits; then trims it.
pub(crate) fn around(
    ranges: &Ranges,
    seed: Slot,
    request: &Request,
    removable: &(impl Fn(Slot) -> bool + ?Sized),
    limit: u64,
) -> Outcome {
    let removable = |slot| !ranges[slot].is_edge() && removable(slot);
    let fits = |first, after| ranges.fit_across(first, after, request).is_some();
    let Window { mut first, mut after, mut cost } = Window { first: seed, after: seed, cost: 0 };
    while !fits(first, after) {
        if removable(after) {
            cost += ranges[after].size;
            after = ranges[after].next;
        } else if removable(ranges[first].prev) {
            first = ranges[first].prev;
            cost += ranges[first].size;
        } else {
            return Outcome::Hopeless(Window { first, after, cost });
        }
        if cost >= limit {
            return Outcome::Costly;
        }
    }
    while first != after && fits(ranges[first].next, after) {
        cost -= ranges[first].size;
        first = ranges[first].next;
    }
    while first != after && fits(first, ranges[after].prev) {
        after = ranges[after].prev;
        cost -= ranges[after].size;
    }
    Outcome::Fits(Window { first, after, cost })
}

/// The cheapest window of the first `patience` seeds, or failing that the first of any other.
pub(crate) fn cheapest(
    ranges: &Ranges,
    seeds: impl Iterator<Item = Slot>,
    patience: usize,
    around: impl Fn(Slot, u64) -> Outcome,
) -> Option<Window> {
    let mut best: Option<Window> = None;
    let mut hopeless = HashSet::new();
    for (tried, seed) in seeds.enumerate() {
        if tried >= patience && best.is_some() {
            break;
        }
        if hopeless.contains(&seed) {
            continue;
        }
        match around(seed, best.map_or(u64::MAX, |window| window.cost)) {
            Outcome::Fits(window) => best = Some(window),
            // Only a search that outlasts its patience could become quadratic.
            Outcome::Hopeless(window) if tried >= patience => hopeless.extend(window.slots(ranges)),
            _ => {}
        }
    }
    best
}
