//! Contents that mean something only where they are: optimal images and acceleration structures.
//!
//! Their bytes go through a permutation that depends on the place. It leaves zero alone, so that
//! untouched memory stays untouched.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use ash::vk::{self, Handle};

use crate::memory::Memory;

/// Selects a permutation. `None` is plain bytes.
pub type Key = Option<u64>;

/// The keys that images took over from the image that they were first copied from, by offset.
///
/// A driver lays out such a pair alike, so raw bytes put into one can be read from the other.
pub type Keys = HashMap<u64, u64>;

pub fn key_at(handle: vk::DeviceMemory, memory: &Memory, offset: u64) -> u64 {
    // An importer has another handle for the same place.
    let place = (if memory.contents.is_external() { 0 } else { handle.as_raw() }, offset);
    memory.keys.get(&offset).copied().unwrap_or_else(|| hash(place))
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn permutation(key: Key) -> [u8; 256] {
    let mut table = std::array::from_fn(|byte| byte as u8);
    if let Some(mut state) = key {
        // Swapping only with earlier entries makes one cycle, so every byte but zero changes.
        for index in (2..256).rev() {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            table.swap(index, 1 + (state >> 33) as usize % (index - 1));
        }
    }
    table
}

/// What each byte under one key becomes under another; `None` if nothing changes.
pub fn recoding(from: Key, to: Key) -> Option<[u8; 256]> {
    (from != to).then(|| {
        let mut table = [0; 256];
        for (stored, written) in permutation(from).into_iter().zip(permutation(to)) {
            table[usize::from(stored)] = written;
        }
        table
    })
}
