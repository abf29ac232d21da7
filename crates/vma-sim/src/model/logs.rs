//! Bounded records of what the driver has seen.

use std::collections::VecDeque;
use std::fmt::Display;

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

    pub fn to_vec(&self) -> Vec<(u64, u64, u64)> {
        self.0.iter().copied().collect()
    }
}
