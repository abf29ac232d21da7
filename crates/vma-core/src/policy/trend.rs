//! Telling when large resources are replaced again and again by slightly larger ones, as render
//! targets are while a window is dragged. Memory of their exact size would never serve twice.

use super::KIB;

/// Smaller requests share blocks, which leave them room to grow.
const LARGE: u64 = 128 * KIB;
/// Growth is taken to go on once it has been seen this often, and is forgotten as slowly.
const REPEATS: u8 = 4;

/// The latest large requests to one pool.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Trend {
    /// Each one's size, and how many allocations the pool had then.
    recent: [(u64, u64); 4],
    score: u8,
}

impl Trend {
    pub fn note(&mut self, size: u64, allocations: u64) {
        if size < LARGE || self.recent.iter().any(|it| it.0 == size) {
            return;
        }
        let is_replaced = |&(before, count): &(u64, u64)| {
            before < size && size - before <= before / 8 && allocations <= count
        };
        self.score = match self.recent.iter().any(is_replaced) {
            true => (self.score + 1).min(2 * REPEATS),
            false => self.score.saturating_sub(1),
        };
        self.recent.rotate_right(1);
        self.recent[0] = (size, allocations);
    }

    /// Whether a request that has been noted is likely to be followed by a larger one.
    pub fn is_growing(&self, size: u64) -> bool {
        size >= LARGE && self.score >= REPEATS
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::MIB;

    #[test]
    fn only_a_run_of_slightly_larger_replacements_is_growth() {
        // The size and the count of allocations at each step.
        type Requests = fn(u64) -> (u64, u64);
        let table: [(Requests, bool); 7] = [
            (|step| (4 * MIB + step, 8), true),
            (|step| ((4 << (step % 2)) * MIB + step, 8 + step % 2), true),
            (|step| (4 * MIB + step, step), false),
            (|step| (4 * MIB - step, 8), false),
            (|step| (MIB << step, 8), false),
            (|step| (MIB / 16 + step, 8), false),
            (|_| (4 * MIB, 8), false),
        ];
        for (index, (request, expected)) in table.into_iter().enumerate() {
            let mut trend = Trend::default();
            (0..12).map(request).for_each(|(size, count)| trend.note(size, count));
            assert_eq!(trend.is_growing(request(11).0), expected, "row {index}");
            (0..5).for_each(|step| trend.note((4096 * MIB) >> step, 8));
            assert!(!trend.is_growing(256 * MIB), "row {index}");
        }
    }
}
