//! What a pool tries for a request, in order. After the last step comes the next memory type.

/// One way to find memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// A hole among the blocks for requests of its size.
    FreeSpace,
    NewBlock,
    /// A hole anywhere in the pool.
    AnySpace,
    /// A memory object of its own.
    Dedicated,
    Eviction,
}

/// What is known of a request, its pool and the device.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Case {
    /// The caller, the driver or the memory type allows nothing but dedicated memory.
    pub needs_dedicated: bool,
    /// The driver prefers dedicated memory, or the request is large enough for it.
    pub prefers_dedicated: bool,
    /// The pool is bounded, or the request can become lost, which dedicated memory cannot.
    pub shuns_dedicated: bool,
    /// Three quarters of the device's memory objects are in use.
    pub are_objects_scarce: bool,
    /// It is too small to be worth a memory object, and another memory type may yet take it.
    pub is_tiny: bool,
    pub may_allocate: bool,
    pub may_evict: bool,
}

impl Case {
    /// Whether there is more to try once every memory type has refused.
    pub fn has_last_resort(self) -> bool {
        self.is_tiny && self.may_allocate && !self.needs_dedicated
    }
}

pub(crate) fn steps(case: Case) -> impl Iterator<Item = Step> {
    let may_dedicate = case.may_allocate && !case.shuns_dedicated;
    let first = may_dedicate && case.prefers_dedicated && !case.are_objects_scarce;
    let shares = !case.needs_dedicated;
    [
        (Step::Dedicated, if shares { first } else { case.may_allocate }),
        (Step::FreeSpace, shares),
        (Step::NewBlock, shares && case.may_allocate),
        (Step::AnySpace, shares),
        (Step::Dedicated, shares && may_dedicate && !first && !case.is_tiny),
        (Step::Eviction, shares && case.may_evict),
    ]
    .into_iter()
    .filter_map(|(step, applies)| applies.then_some(step))
}

/// Whether memory objects are so scarce that none should be spent on a mere preference.
pub(crate) fn are_objects_scarce(left: u32, most: u32) -> bool {
    left <= most / 4
}

#[cfg(test)]
mod tests {
    use super::Step::{AnySpace, Dedicated, Eviction, FreeSpace, NewBlock};
    use super::*;

    #[test]
    fn each_case_climbs_its_own_steps() {
        let plain = Case { may_allocate: true, ..Case::default() };
        let prefers = Case { prefers_dedicated: true, ..plain };
        let table: [(Case, &[Step]); 9] = [
            (plain, &[FreeSpace, NewBlock, AnySpace, Dedicated]),
            (Case { is_tiny: true, ..plain }, &[FreeSpace, NewBlock, AnySpace]),
            (Case { may_allocate: false, ..prefers }, &[FreeSpace, AnySpace]),
            (prefers, &[Dedicated, FreeSpace, NewBlock, AnySpace]),
            (
                Case { are_objects_scarce: true, ..prefers },
                &[FreeSpace, NewBlock, AnySpace, Dedicated],
            ),
            (Case { shuns_dedicated: true, ..prefers }, &[FreeSpace, NewBlock, AnySpace]),
            (
                Case { may_evict: true, ..plain },
                &[FreeSpace, NewBlock, AnySpace, Dedicated, Eviction],
            ),
            (
                Case { needs_dedicated: true, shuns_dedicated: true, may_evict: true, ..plain },
                &[Dedicated],
            ),
            (Case { needs_dedicated: true, may_allocate: false, ..plain }, &[]),
        ];
        for (case, expected) in table {
            assert_eq!(Vec::from_iter(steps(case)), expected, "{case:?}");
        }
    }
}
