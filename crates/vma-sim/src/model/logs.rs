//! Bounded records of what the driver has seen.

use std::collections::VecDeque;
use std::fmt::Display;
use std::ops::Range;

use ash::vk::{self, Handle};
use parking_lot::Mutex;

const MOST_MESSAGES: usize = 1000;
const MOST_RANGES: usize = 4096;

/// The first messages, and how many came after them.
#[derive(Default)]
pub struct Messages(Mutex<(Vec<String>, u64)>);

impl Messages {
    pub fn push(&self, call: &str, message: impl Display) {
        let (first, left_out) = &mut *self.0.lock();
        if first.len() < MOST_MESSAGES {
            first.push(format!("{call}: {message}"));
        } else {
            *left_out += 1;
        }
    }

    pub fn to_vec(&self, kind: &str) -> Vec<String> {
        let (first, left_out) = &*self.0.lock();
        let rest = (*left_out > 0).then(|| format!("and {left_out} more {kind}"));
        first.iter().cloned().chain(rest).collect()
    }
}

/// The most recent ranges, as memory, offset and size.
#[derive(Default)]
pub struct RangeLog(VecDeque<(u64, u64, u64)>);

impl RangeLog {
    pub fn push(&mut self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        if self.0.len() == MOST_RANGES {
            self.0.pop_front();
        }
        self.0.push_back((memory.as_raw(), offset, size));
    }

    pub fn extend(&mut self, memory: vk::DeviceMemory, ranges: Vec<Range<u64>>) {
        ranges
            .into_iter()
            .for_each(|range| self.push(memory, range.start, range.end - range.start));
    }

    pub fn to_vec(&self) -> Vec<(u64, u64, u64)> {
        self.0.iter().copied().collect()
    }
}

/// The ranges that the allocator has handed to the program, and what it calls them.
#[derive(Default)]
pub struct Views {
    open: Vec<(vk::DeviceMemory, Range<u64>)>,
    recent: VecDeque<(vk::DeviceMemory, Range<u64>, String)>,
}

impl Views {
    pub fn open(&mut self, memory: vk::DeviceMemory, range: Range<u64>, name: String) {
        self.open.push((memory, range.clone()));
        let view = (memory, range, name);
        if self.recent.back() != Some(&view) {
            self.recent.push_back(view);
        }
        if self.recent.len() > MOST_RANGES {
            self.recent.pop_front();
        }
    }

    pub fn close(&mut self, memory: vk::DeviceMemory, range: Range<u64>) {
        let view = (memory, range);
        if let Some(index) = self.open.iter().rposition(|open| *open == view) {
            self.open.swap_remove(index);
        }
    }

    pub fn any_open(&self, memory: vk::DeviceMemory, range: &Range<u64>) -> bool {
        self.open
            .iter()
            .any(|(of, open)| *of == memory && open.start < range.end && range.start < open.end)
    }

    /// The names of the recent views of one byte, latest first.
    pub fn names(&self, memory: vk::DeviceMemory, offset: u64) -> Vec<String> {
        let mut names = Vec::new();
        for (of, range, name) in self.recent.iter().rev() {
            if *of == memory && range.contains(&offset) && !names.contains(name) {
                names.push(name.clone());
            }
        }
        names
    }
}
