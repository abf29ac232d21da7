//! How large a pool's next block is, and which requests live apart.

use super::{KIB, MIB, Policy};

/// Automatic blocks grow to this, or to an eighth of a heap of up to `SMALL_HEAP`.
const CEILING: u64 = 256 * MIB;
const SMALL_HEAP: u64 = 1024 * MIB;
/// Drivers may round a memory object up to a large page, which is this.
const LARGE_PAGE: u64 = 2 * MIB;
/// Programs written for VMA expect a first block to have room left for `NEVER_ALLOCATE` requests.
const ROOMY: u64 = 4 * MIB;
/// A gradual pool's next block is the bytes that it has, divided by this.
const SHARE: u64 = 8;
/// Smaller requests live apart, so that one which lasts cannot keep a large block.
const SMALL_REQUEST: u64 = 64 * KIB;
/// In a pool of up to this, what is free among the small requests is too much to withhold.
const SMALL_POOL: u64 = 64 * MIB;
/// A block that would hold fewer than this many of a request is cut to a whole number of them.
const FEW: u64 = 64;
/// No memory object is this small while there is another way.
const TINY_OBJECT: u64 = 256 * KIB;
/// With fewer memory objects left than these, blocks grow twice as fast; then they double.
const FEW_OBJECTS: u32 = 512;
const VERY_FEW_OBJECTS: u32 = 128;

/// Defragmentation takes a new block only to save a pool's bytes divided by this.
const WORTHWHILE: u64 = 16;

/// Growing by two thirds at a time copies each byte 2.5 times at most.
fn with_room_ahead(size: u64) -> u64 {
    (size / 3).saturating_mul(5)
}

/// The bytes to hold for a buffer that has `held` and now needs `needed`. One that shrinks keeps its
/// memory down to half.
pub(crate) fn capacity_after_resize(held: u64, needed: u64) -> u64 {
    match needed {
        _ if needed > held => needed.max(with_room_ahead(held)),
        _ if needed >= held / 2 => held,
        _ => needed,
    }
}

/// How quickly blocks reach the ceiling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pace {
    /// From a large page, each a share of the pool.
    Gradual,
    /// From an eighth of the ceiling, each as large as the pool.
    Quick,
    /// At once: there are few blocks to spend.
    Full,
    /// The caller's size, and no other.
    Fixed,
}

/// What the caller and the device have said about a pool.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    pub policy: Policy,
    pub heap_size: u64,
    pub max_object_size: u64,
    pub max_objects: u32,
    pub preferred_block_size: Option<u64>,
    /// As `preferred_block_size`, unless the heap is small.
    pub large_heap_block_size: Option<u64>,
    /// Whether a gradual pool's first blocks are `ROOMY`.
    pub starts_roomy: bool,
    /// Whether a quick pool gives large requests dedicated memory, as a preferred size makes it.
    pub dedicates_large: bool,
    pub block_size: Option<u64>,
    pub has_min_blocks: bool,
    pub has_max_blocks: bool,
    /// Whether the algorithm can use only a power of two, as buddy does.
    pub powers_of_two: bool,
    /// Whether it can use any hole, as TLSF does.
    pub fills_holes: bool,
}

/// A request that has found no room, and the state of its pool.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shortage {
    pub size: u64,
    pub alignment: u64,
    /// The bytes of the pool's shared blocks, and of those among them that are for small requests.
    pub held: u64,
    pub held_apart: u64,
    /// Whether it can be evicted, which makes room only within one block.
    pub is_losable: bool,
    /// Memory objects that the device can still make.
    pub objects_left: u32,
    /// Whether every memory type has refused already.
    pub is_last_resort: bool,
    /// The bytes of the whole allocator, if it is being compacted.
    pub compacted_total: Option<u64>,
    /// Whether a slightly larger request is likely to take its place.
    pub is_growing: bool,
}

/// A size to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attempt {
    pub size: u64,
    /// Whether a smaller one is better than going over the heap's budget.
    pub is_optional: bool,
}

/// The rules for a block that defragmentation takes in place of larger ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shrinking {
    /// Its size is a multiple of this.
    unit: u64,
    ceiling: u64,
    /// It is for small requests if all that goes into it is smaller than this.
    pub apart_below: u64,
    /// How many of the present blocks must stay.
    pub min_blocks: usize,
}

impl Shrinking {
    /// The size of a block for `bytes`. Only one large allocation may take it beyond the ceiling.
    pub fn block_size(&self, bytes: u64, largest: u64) -> Option<u64> {
        let most = self.ceiling.max(largest);
        (bytes <= most).then(|| bytes.checked_next_multiple_of(self.unit).unwrap_or(most).min(most))
    }

    /// Whether taking a pool from `before` bytes to `after` repays the copying.
    pub fn is_worthwhile(&self, before: u64, after: u64) -> bool {
        before.saturating_sub(after.max(self.unit)) >= (before / WORTHWHILE).max(self.unit)
    }

    /// As `is_worthwhile`, between two plans. It asks for less, so that the one which is chosen
    /// leaves nothing worthwhile for another run.
    pub fn is_better(&self, before: u64, after: u64) -> bool {
        before.saturating_sub(after.max(self.unit)) >= (before / WORTHWHILE / 2).max(self.unit)
    }
}

/// One pool's rules.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Growth {
    pace: Pace,
    /// The size of every block, or what automatic sizes grow to.
    pub ceiling: u64,
    /// Smaller requests have blocks of their own; 0 if none do.
    pub apart_below: u64,
    /// Larger requests get dedicated memory.
    pub dedicated_above: u64,
    /// A gradual pool has no smaller blocks than this, but for a request's own.
    first: u64,
    powers_of_two: bool,
    fills_holes: bool,
}

impl Growth {
    pub fn new(settings: &Settings) -> Self {
        let &Settings { heap_size, powers_of_two, fills_holes, .. } = settings;
        let for_heap = settings.large_heap_block_size.filter(|_| heap_size > SMALL_HEAP);
        let preferred_block_size = settings.preferred_block_size.or(for_heap);
        let automatic = match preferred_block_size {
            Some(size) => size.min(heap_size),
            None if heap_size > SMALL_HEAP => CEILING,
            None => (heap_size / 8).next_multiple_of(32),
        };
        let ceiling = settings.block_size.unwrap_or(automatic.min(settings.max_object_size).max(1));
        let pace = if settings.block_size.is_some() {
            Pace::Fixed
        } else if settings.has_max_blocks {
            Pace::Full
        } else if preferred_block_size.is_some()
            || settings.policy == Policy::FewestCalls
            || settings.max_objects < VERY_FEW_OBJECTS
        {
            Pace::Quick
        } else {
            Pace::Gradual
        };
        // Blocks that the caller had made in advance are for requests of any size.
        let has_zones = pace == Pace::Gradual && fills_holes && !settings.has_min_blocks;
        let dedicates =
            pace == Pace::Quick && (preferred_block_size.is_some() || settings.dedicates_large);
        Self {
            pace,
            ceiling,
            apart_below: if has_zones { SMALL_REQUEST.min(ceiling / 32) } else { 0 },
            dedicated_above: if dedicates { ceiling / 2 } else { u64::MAX },
            first: if settings.starts_roomy { ROOMY } else { LARGE_PAGE },
            powers_of_two,
            fills_holes,
        }
    }

    /// Whether the caller has bounded the pool, which memory of its own would get around.
    pub fn is_bounded(&self) -> bool {
        matches!(self.pace, Pace::Full | Pace::Fixed)
    }

    /// Whether a request that has found no room among its like may go among the small ones, in a
    /// pool of `held` bytes. In a large pool it would keep filling their blocks, and scatter them.
    pub fn may_borrow(&self, size: u64, held: u64) -> bool {
        (1..=size).contains(&self.apart_below) && held <= SMALL_POOL
    }

    /// Whether a request is too small to be worth a memory object.
    pub fn is_tiny(&self, size: u64) -> bool {
        self.pace != Pace::Fixed && size < self.least()
    }

    /// `None` for a bounded pool: a small block there would take from what it can ever hold.
    pub fn shrinking(&self, min_blocks: usize) -> Option<Shrinking> {
        let Self { ceiling, apart_below, .. } = *self;
        let unit = LARGE_PAGE.min(ceiling / 8).max(1);
        (!self.is_bounded()).then_some(Shrinking { unit, ceiling, apart_below, min_blocks })
    }

    /// The size of a block that is made in advance.
    pub fn full_size(&self) -> u64 {
        if self.pace == Pace::Fixed { self.ceiling } else { self.usable(self.ceiling) }
    }

    /// The sizes to try for a new block, best first. None if no block may hold the request.
    pub fn attempts(&self, shortage: &Shortage) -> Vec<Attempt> {
        let needed = match self.powers_of_two {
            true => shortage.size.checked_next_power_of_two().unwrap_or(u64::MAX),
            false => shortage.size,
        };
        if self.pace == Pace::Fixed {
            let only = Attempt { size: self.ceiling, is_optional: false };
            return if needed <= self.ceiling { vec![only] } else { Vec::new() };
        }
        let (best, first) = self.best(shortage, needed);
        // Beyond the budget blocks are modest, but not so small as to use up the memory objects.
        let is_pressed = shortage.objects_left < VERY_FEW_OBJECTS;
        let modest = if is_pressed { best } else { first.min(best).max(best / 8) };
        let least = if shortage.is_last_resort { needed } else { self.least().max(needed) };
        let half = |size: &u64| Some(self.cut(size / 2, shortage)).filter(|&half| half >= least);
        let attempt = |size| Attempt { size, is_optional: size > modest && half(&size).is_some() };
        std::iter::successors(Some(best), half).map(attempt).collect()
    }

    /// The best size for a block of at least `needed` bytes, and the size of a pool's first block.
    fn best(&self, shortage: &Shortage, needed: u64) -> (u64, u64) {
        let full = self.usable(self.ceiling);
        let eighth = (full / 8).max(1);
        let (size, first) = match self.pace {
            Pace::Gradual if shortage.objects_left >= VERY_FEW_OBJECTS && !shortage.is_losable => {
                (self.gradual(shortage, needed), self.first.min(eighth))
            }
            Pace::Gradual | Pace::Quick => {
                let enough = shortage.held.max(needed.saturating_mul(2)).max(eighth);
                let halves = std::iter::successors(Some(full), |size| Some(size / 2));
                (halves.take_while(|&size| size >= enough).last().unwrap_or(full), eighth)
            }
            Pace::Full | Pace::Fixed => (full, eighth),
        };
        (size.max(needed), first)
    }

    fn gradual(&self, shortage: &Shortage, needed: u64) -> u64 {
        let haste = if shortage.objects_left < FEW_OBJECTS { 2 } else { 1 };
        // A large page for each pool and zone would be most of a small program's waste.
        let small =
            |total: u64| (total / 16).clamp(TINY_OBJECT, self.first) / TINY_OBJECT * TINY_OBJECT;
        let most = shortage.compacted_total.map_or(u64::MAX, small);
        let [unit, first] = [LARGE_PAGE, self.first]
            .map(|size| (size.min(most) * haste).min(self.ceiling / 8).max(1));
        let held =
            if shortage.size < self.apart_below { shortage.held_apart } else { shortage.held };
        let share = (held / SHARE * haste).clamp(first, self.ceiling);
        let size = self.usable((share - share % unit).max(first));
        // Over half a block: one of its own size, which others may use once it is freed.
        match needed > size / 2 {
            _ if shortage.is_growing => size.max(with_room_ahead(needed).min(self.ceiling)),
            true => needed,
            false => self.cut(size, shortage).max(first),
        }
    }

    /// Large requests tend to repeat, and then nothing would use what is left of their block.
    fn cut(&self, size: u64, shortage: &Shortage) -> u64 {
        let stride = shortage.size.checked_next_multiple_of(shortage.alignment).unwrap_or(u64::MAX);
        let is_large = (size / FEW + 1..=size).contains(&stride);
        if is_large && self.fills_holes && self.pace == Pace::Gradual {
            size - size % stride
        } else {
            size
        }
    }

    fn least(&self) -> u64 {
        TINY_OBJECT.min(self.usable(self.ceiling) / 8).max(1)
    }

    /// An automatic size, less what the algorithm could not use.
    fn usable(&self, size: u64) -> u64 {
        if self.powers_of_two { 1 << size.ilog2() } else { size }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1024 * MIB;
    const PLAIN: Settings = Settings {
        policy: Policy::Memory,
        heap_size: 8 * GIB,
        max_object_size: u64::MAX,
        max_objects: 4096,
        preferred_block_size: None,
        large_heap_block_size: None,
        starts_roomy: false,
        dedicates_large: false,
        block_size: None,
        has_min_blocks: false,
        has_max_blocks: false,
        powers_of_two: false,
        fills_holes: true,
    };

    fn shortage(size: u64, held: u64) -> Shortage {
        Shortage {
            size,
            alignment: 256,
            held,
            held_apart: 0,
            is_losable: false,
            objects_left: 4000,
            is_last_resort: false,
            compacted_total: None,
            is_growing: false,
        }
    }

    fn sizes(settings: Settings, shortage: Shortage) -> Vec<u64> {
        Growth::new(&settings).attempts(&shortage).iter().map(|attempt| attempt.size).collect()
    }

    #[test]
    fn the_best_block_follows_the_settings_the_pool_and_the_request() {
        let quick = Settings { policy: Policy::FewestCalls, ..PLAIN };
        let preferred = Settings { preferred_block_size: Some(64 * MIB), ..PLAIN };
        let large = Settings { large_heap_block_size: Some(64 * MIB), ..PLAIN };
        let buddy = Settings { powers_of_two: true, fills_holes: false, ..PLAIN };
        let small = 64 * KIB;
        for (settings, shortage, best) in [
            (PLAIN, shortage(small, 0), 2 * MIB),
            (PLAIN, shortage(small, 100 * MIB), 12 * MIB),
            (PLAIN, shortage(small, 5 * GIB), 256 * MIB),
            // Small requests grow with their own blocks alone.
            (PLAIN, shortage(small - 1, 5 * GIB), 2 * MIB),
            (PLAIN, Shortage { held_apart: 64 * MIB, ..shortage(small - 1, 5 * GIB) }, 8 * MIB),
            // Over half a block: its own size. Over 1/64: a whole number of such requests.
            (PLAIN, shortage(6 * MIB + 1, 100 * MIB), 6 * MIB + 1),
            (PLAIN, shortage(5 * MIB - 1, 100 * MIB), 10 * MIB),
            (PLAIN, shortage(GIB, 0), GIB),
            (PLAIN, Shortage { objects_left: 500, ..shortage(small, 100 * MIB) }, 24 * MIB),
            (PLAIN, Shortage { objects_left: 100, ..shortage(small, 100 * MIB) }, 128 * MIB),
            (PLAIN, Shortage { is_losable: true, ..shortage(small, 0) }, 32 * MIB),
            (Settings { starts_roomy: true, ..PLAIN }, shortage(MIB, 0), 4 * MIB),
            (large, shortage(1, 0), 8 * MIB),
            (Settings { heap_size: GIB, ..large }, shortage(1, 0), 2 * MIB),
            (Settings { max_objects: 64, ..PLAIN }, shortage(1, 0), 32 * MIB),
            (Settings { heap_size: 64 * MIB, ..PLAIN }, shortage(1, 0), MIB),
            (Settings { max_object_size: 32 * MIB, ..PLAIN }, shortage(small, GIB), 32 * MIB),
            (quick, shortage(1, 0), 32 * MIB),
            (quick, shortage(1, 64 * MIB), 64 * MIB),
            (quick, shortage(40 * MIB, 0), 128 * MIB),
            (preferred, shortage(1, 0), 8 * MIB),
            (preferred, shortage(1, GIB), 64 * MIB),
            (Settings { has_max_blocks: true, ..PLAIN }, shortage(1, 0), 256 * MIB),
            (Settings { block_size: Some(1000), ..PLAIN }, shortage(1, GIB), 1000),
            (buddy, shortage(small, 100 * MIB), 8 * MIB),
            (buddy, shortage(5 * MIB, 0), 8 * MIB),
        ] {
            assert_eq!(sizes(settings, shortage)[0], best, "{shortage:?} {settings:?}");
        }
    }

    #[test]
    fn refused_blocks_halve_but_grow_tiny_only_as_a_last_resort() {
        let last_resort = Shortage { is_last_resort: true, ..shortage(100 * KIB, 0) };
        let fixed = Settings { block_size: Some(MIB), ..PLAIN };
        for (settings, shortage, expected) in [
            (PLAIN, shortage(256, 0), &[2048, 1024, 512, 256][..]),
            (PLAIN, shortage(600 * KIB, 0), &[2048, 600]),
            (PLAIN, last_resort, &[2048, 1000, 500, 200, 100]),
            (fixed, last_resort, &[1024]),
            (fixed, shortage(MIB + 1, 0), &[]),
        ] {
            let expected: Vec<_> = expected.iter().map(|size| size * KIB).collect();
            assert_eq!(sizes(settings, shortage), expected);
        }
    }

    #[test]
    fn a_block_that_replaces_others_is_whole_large_pages_and_saves_a_sixteenth() {
        let rules = Growth::new(&PLAIN).shrinking(0).unwrap();
        for (bytes, largest, size) in [
            (KIB, KIB, Some(2 * MIB)),
            (5 * MIB, MIB, Some(6 * MIB)),
            (257 * MIB, MIB, None),
            (301 * MIB, 301 * MIB, Some(301 * MIB)),
        ] {
            assert_eq!(rules.block_size(bytes, largest), size);
        }
        for (before, after, expected) in [(64, 60, true), (64, 61, false), (3, 0, false)] {
            assert_eq!(rules.is_worthwhile(before * MIB, after * MIB), expected);
        }
        let fixed = Settings { block_size: Some(GIB), ..PLAIN };
        for bounded in [fixed, Settings { has_max_blocks: true, ..PLAIN }] {
            assert!(Growth::new(&bounded).shrinking(0).is_none());
        }
    }

    #[test]
    fn an_eighth_of_the_best_size_may_go_beyond_the_budget() {
        let attempts = Growth::new(&PLAIN).attempts(&shortage(MIB, 4 * GIB));
        let first = attempts.iter().find(|attempt| !attempt.is_optional);
        assert_eq!(first.map(|attempt| attempt.size), Some(32 * MIB));
    }

    #[test]
    fn only_pools_that_size_themselves_gradually_keep_small_requests_apart() {
        for (settings, apart_below) in [
            (PLAIN, 64 * KIB),
            (Settings { heap_size: 8 * MIB, ..PLAIN }, 32 * KIB),
            (Settings { policy: Policy::FewestCalls, ..PLAIN }, 0),
            (Settings { has_min_blocks: true, ..PLAIN }, 0),
            (Settings { fills_holes: false, ..PLAIN }, 0),
            (Settings { block_size: Some(GIB), ..PLAIN }, 0),
        ] {
            let growth = Growth::new(&settings);
            assert_eq!(growth.apart_below, apart_below, "{settings:?}");
            assert_eq!(growth.may_borrow(MIB, 64 * MIB), apart_below > 0);
            assert!(!growth.may_borrow(MIB, 65 * MIB) && !growth.may_borrow(KIB, MIB));
        }
    }
}
