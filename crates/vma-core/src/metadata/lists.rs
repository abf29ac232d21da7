//! Free lists by class, with a two-level bitmap that finds the next non-empty one in constant time.

use std::hint::select_unpredictable;

use super::ranges::{NIL, Nodes, Ranges, Slot};

const WORDS: usize = 32;
const CLASSES: usize = WORDS * 64;

/// `1 << n`. Without BMI2, x86 loads this faster than it shifts.
static BIT: [u64; 64] = {
    let (mut bits, mut n) = ([0; 64], 0);
    while n < 64 {
        bits[n] = 1 << n;
        n += 1;
    }
    bits
};

#[derive(Clone, Debug)]
pub(super) struct Lists {
    /// Bit `w` is set when `words[w]` is not zero.
    summary: u64,
    /// Bit `c % 64` of word `c / 64` is set when class `c` has a node.
    words: [u64; WORDS],
    heads: [Slot; CLASSES],
}

impl Lists {
    pub fn new() -> Self {
        Self { summary: 0, words: [0; WORDS], heads: [NIL; CLASSES] }
    }

    #[inline(always)]
    pub fn head(&self, class: usize) -> Slot {
        self.heads[class % CLASSES]
    }

    /// The lowest class from `class` up that has a node.
    #[inline(always)]
    pub fn next_class(&self, class: usize) -> Option<usize> {
        let word = class / 64 % WORDS;
        let rest = self.words[word] >> (class % 64);
        if rest != 0 {
            return Some(class + rest.trailing_zeros() as usize);
        }
        let higher = self.summary & (!1 << word);
        if higher == 0 {
            return None;
        }
        let word = higher.trailing_zeros() as usize % WORDS;
        Some(word * 64 + self.words[word].trailing_zeros() as usize)
    }

    #[inline(always)]
    pub fn push(&mut self, nodes: &mut Nodes, slot: Slot, class: usize) {
        let class = class % CLASSES;
        let head = std::mem::replace(&mut self.heads[class], slot);
        let node = &mut nodes[slot];
        (node.class, node.list_prev, node.list_next) = (class as u16, NIL, head);
        nodes[head].list_prev = slot;
        self.words[class / 64] |= BIT[class % 64];
        self.summary |= BIT[class / 64];
    }

    #[inline(always)]
    pub fn remove(&mut self, nodes: &mut Nodes, slot: Slot) {
        let node = &nodes[slot];
        let (class, prev, next) = (node.class as usize % CLASSES, node.list_prev, node.list_next);
        nodes[next].list_prev = prev;
        nodes[prev].list_next = next;
        // Written without branches: whether a node is first or alone is a coin toss.
        let head = &mut self.heads[class];
        *head = select_unpredictable(prev == NIL, next, *head);
        let word = &mut self.words[class / 64];
        *word ^= select_unpredictable(prev | next == NIL, BIT[class % 64], 0);
        self.summary ^= select_unpredictable(*word == 0, BIT[class / 64], 0);
    }

    fn members<'a>(
        &self,
        ranges: &'a Ranges,
        class: usize,
    ) -> impl Iterator<Item = Slot> + use<'a> {
        let present = |slot: Slot| (slot != NIL).then_some(slot);
        std::iter::successors(present(self.head(class)), move |&slot| {
            present(ranges[slot].list_next)
        })
    }

    /// The classes from `class` up that have a node.
    pub fn classes_from(&self, class: usize) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(self.next_class(class), |&class| self.next_class(class + 1))
    }

    /// Every node from `class` up, class by class.
    pub fn ascending<'a>(
        &'a self,
        ranges: &'a Ranges,
        class: usize,
    ) -> impl Iterator<Item = Slot> + 'a {
        self.classes_from(class).flat_map(move |class| self.members(ranges, class))
    }

    /// Every node, from the highest class down.
    pub fn descending<'a>(&'a self, ranges: &'a Ranges) -> impl Iterator<Item = Slot> + 'a {
        let words = (0..WORDS).rev().filter(|&word| self.words[word] != 0);
        words
            .flat_map(|word| (word * 64..word * 64 + 64).rev())
            .flat_map(move |class| self.members(ranges, class))
    }

    /// Checks that the lists hold `expected` nodes, each in a class that `belongs` accepts.
    pub fn validate(
        &self,
        ranges: &Ranges,
        expected: usize,
        belongs: impl Fn(Slot, usize) -> bool,
    ) -> Result<(), String> {
        let mut found = 0;
        for class in 0..CLASSES {
            let word = self.words[class / 64];
            let flagged = word >> (class % 64) & 1 == 1;
            let mut sound = flagged == (self.head(class) != NIL)
                && (word != 0) == (self.summary >> (class / 64) & 1 == 1);
            let mut prev = NIL;
            for slot in self.members(ranges, class).take(expected + 1) {
                let node = &ranges[slot];
                sound &= node.is_placed() && node.list_prev == prev;
                sound &= node.class as usize == class && belongs(slot, class);
                (prev, found) = (slot, found + 1);
            }
            if !sound {
                return Err(format!("the free list of class {class} is damaged"));
            }
        }
        if found != expected {
            return Err(format!("{expected} free ranges exist but {found} are listed"));
        }
        Ok(())
    }
}
