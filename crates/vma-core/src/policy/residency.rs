//! Who gets a heap of video memory that is too small for all: what spills, and what comes back.

use std::cmp::Ordering;

pub(crate) fn default_priority(is_target: bool) -> f32 {
    if is_target { 0.75 } else { 0.5 }
}

/// A resource that could leave the heap, or wants to enter it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claimant<Id> {
    pub id: Id,
    pub size: u64,
    pub priority: f32,
    /// The later, the more it is wanted among its equals.
    pub touched: u64,
    /// Its rank by age, which breaks ties.
    pub serial: u32,
}

impl<Id> Claimant<Id> {
    fn compare(&self, other: &Self) -> Ordering {
        self.priority
            .total_cmp(&other.priority)
            .then((self.touched, self.serial).cmp(&(other.touched, other.serial)))
    }
}

/// How a spilled resource has fared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    /// It has just found no place, whatever the figures say.
    pub is_refused: bool,
    /// All that could make way for it has, in vain.
    pub has_traded: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Decision<Id> {
    Spill(Vec<Id>),
    Restore(Vec<Id>),
}

/// The least wanted residents that add up to `bytes`, or all.
pub(crate) fn to_spill<Id: Copy>(residents: &mut [Claimant<Id>], bytes: u64) -> Vec<Id> {
    residents.sort_unstable_by(Claimant::compare);
    let mut sum = 0u64;
    let is_needed = |one: &&Claimant<Id>| {
        sum = sum.saturating_add(one.size);
        sum - one.size < bytes
    };
    residents.iter().take_while(is_needed).map(|one| one.id).collect()
}

/// What comes back into `room` bytes, the most wanted first; or else what makes way for that. Only a
/// lower priority does, so equals never trade places. `residents` is asked only if that is in question.
pub(crate) fn to_restore<Id: Copy>(
    spilled: &mut [(Claimant<Id>, Standing)],
    mut room: u64,
    residents: impl FnOnce() -> Vec<Claimant<Id>>,
) -> Decision<Id> {
    spilled.sort_unstable_by(|a, b| b.0.compare(&a.0));
    let residents = std::cell::LazyCell::new(|| {
        let mut all = residents();
        all.sort_unstable_by(Claimant::compare);
        let mut sum = 0u64;
        // Each with the bytes of all up to it.
        Vec::from_iter(all.into_iter().map(|one| {
            sum = sum.saturating_add(one.size);
            (one, sum)
        }))
    });
    let (mut restored, mut needed) = (Vec::new(), 0u64);
    for (wanted, standing) in spilled.iter() {
        let shortfall =
            if standing.is_refused { wanted.size } else { wanted.size.saturating_sub(room) };
        if shortfall == 0 && needed == 0 {
            room -= wanted.size;
            restored.push(wanted.id);
        } else if restored.is_empty() && !standing.has_traded {
            let lower =
                &residents[..residents.partition_point(|one| one.0.priority < wanted.priority)];
            if lower.last().is_some_and(|last| last.1 >= needed.saturating_add(shortfall)) {
                (needed, room) = (needed + shortfall, room.saturating_sub(wanted.size));
            }
        } else if !standing.has_traded
            && residents.first().is_some_and(|least| least.0.priority < wanted.priority)
        {
            // What is less wanted must not take the room that this will have to trade for.
            break;
        }
    }
    match needed {
        0 => Decision::Restore(restored),
        _ => {
            let count = residents.partition_point(|one| one.1 < needed) + 1;
            Decision::Spill(residents.iter().take(count).map(|one| one.0.id).collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Decision::{Restore, Spill};
    use super::*;

    /// From `(id, size, priority, touched)`.
    fn claimants(all: &[(char, u64, f32, u64)]) -> Vec<Claimant<char>> {
        let claimant = |(serial, &(id, size, priority, touched))| Claimant {
            id,
            size,
            priority,
            touched,
            serial,
        };
        (0..).zip(all).map(claimant).collect()
    }

    const RESIDENTS: [(char, u64, f32, u64); 4] =
        [('a', 10, 0.5, 9), ('b', 10, 0.75, 0), ('c', 10, 0.5, 3), ('d', 10, 0.5, 3)];

    #[test]
    fn the_lowest_priority_spills_first_then_the_least_recent_then_the_oldest() {
        for (bytes, expected) in
            [(0, ""), (1, "c"), (10, "c"), (11, "cd"), (30, "cda"), (99, "cdab")]
        {
            assert_eq!(String::from_iter(to_spill(&mut claimants(&RESIDENTS), bytes)), expected);
        }
    }

    #[test]
    fn what_spilled_takes_free_room_or_that_of_a_lower_priority() {
        let (fresh, refused) =
            (Standing::default(), Standing { is_refused: true, has_traded: false });
        let ids = |text: &str| Vec::from_iter(text.chars());
        let table = [
            (vec![('x', 10, 0.5, 0), ('y', 10, 0.5, 5)], fresh, 20, Restore(ids("yx"))),
            (vec![('x', 10, 0.5, 99)], fresh, 9, Restore(ids(""))),
            (vec![('x', 30, 0.5, 9), ('y', 5, 0.5, 0)], fresh, 9, Restore(ids("y"))),
            (vec![('x', 20, 0.75, 0), ('y', 5, 0.5, 0)], fresh, 9, Spill(ids("cd"))),
            (vec![('x', 40, 0.75, 0), ('y', 5, 0.5, 0)], fresh, 9, Restore(ids("y"))),
            (vec![('x', 40, 1.0, 0)], fresh, 0, Spill(ids("cdab"))),
            (vec![('x', 10, 0.75, 0)], refused, 99, Spill(ids("c"))),
            (
                vec![('x', 10, 0.75, 0)],
                Standing { has_traded: true, ..refused },
                99,
                Restore(ids("")),
            ),
            (
                vec![('x', 5, 1.0, 0), ('y', 20, 0.75, 0), ('z', 1, 0.5, 0)],
                fresh,
                9,
                Restore(ids("x")),
            ),
        ];
        for (spilled, standing, room, expected) in table {
            let mut all =
                Vec::from_iter(claimants(&spilled).into_iter().map(|one| (one, standing)));
            assert_eq!(
                to_restore(&mut all, room, || claimants(&RESIDENTS)),
                expected,
                "{spilled:?}"
            );
        }
    }
}
