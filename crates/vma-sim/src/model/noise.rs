//! What the host sees in place of bytes that it may not see yet.
//!
//! Host writes are found by comparison, which misses a write of the value that was there. Leaving
//! the old value would hide every program that resets what the device changed. Noise hides only a
//! write of the noise itself, and it has no zero, no 0xFF and no ASCII.

use std::ops::Range;

use super::storage::CHUNK;

const WORD: u64 = 4;

static NOISE: [u8; CHUNK] = {
    let (mut bytes, mut state, mut index) = ([0; CHUNK], 1_u64, 0);
    while index < CHUNK {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        bytes[index] = 0x80 + ((state >> 33) % 0x7F) as u8;
        index += 1;
    }
    bytes
};

/// The noise for a range that lies in one chunk.
pub fn at(range: &Range<u64>) -> &'static [u8] {
    &NOISE[range.start as usize % CHUNK..][..(range.end - range.start) as usize]
}

/// Splits bytes that start at `offset` into runs, each with whether the host wrote it.
///
/// It judges whole aligned words, so that one byte that matches by chance is not left out. An odd
/// tail goes with the word before it.
pub fn runs(offset: u64, now: &[u8], before: &[u8]) -> Vec<(Range<usize>, bool)> {
    if now == before {
        return vec![(0..now.len(), false)];
    }
    let (mut runs, mut start) = (Vec::<(Range<usize>, bool)>::new(), 0);
    while start < now.len() {
        let next = start + (WORD - (offset + start as u64) % WORD) as usize;
        let end = if next + WORD as usize > now.len() { now.len() } else { next };
        let written = now[start..end] != before[start..end];
        match runs.last_mut() {
            Some((run, same)) if *same == written => run.end = end,
            _ => runs.push((start..end, written)),
        }
        start = end;
    }
    runs
}
