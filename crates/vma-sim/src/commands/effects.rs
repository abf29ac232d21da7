//! What commands do to bytes. A command is judged when it is submitted; its effects may come later.

use std::collections::HashMap;

use ash::prelude::VkResult;
use ash::vk;

use crate::memory::Memory;
use crate::model::ranges::Ranges;
use crate::model::stamps::Place;
use crate::model::storage::{CHUNK, chunks, length};
use crate::resources::scramble::{self, Key};

pub type Memories = HashMap<vk::DeviceMemory, Memory>;

/// It names memory and no resource, so it lands on whatever is there when it runs.
pub enum Effect {
    /// Each pair has what is read first.
    Copy {
        runs: Vec<[Place; 2]>,
        keys: [Key; 2],
    },
    Fill(Place, u32),
    /// A barrier to the host, over everything for `None`. It misses the writes that are unavailable.
    ShowHost {
        scope: Option<Place>,
        unavailable: HashMap<vk::DeviceMemory, Ranges>,
    },
}

impl Effect {
    /// Passes over memory that has been freed, which was reported then.
    pub fn apply(&self, memories: &mut Memories) -> VkResult<()> {
        match self {
            Self::Copy { runs, keys } => copy(memories, runs, *keys),
            Self::Fill(place, word) => fill(memories, place, *word),
            Self::ShowHost { scope, unavailable } => show_host(memories, scope, unavailable),
        }
    }
}

fn copy(memories: &mut Memories, runs: &[[Place; 2]], keys: [Key; 2]) -> VkResult<()> {
    let (recoding, mut buffer) = (scramble::recoding(keys[0], keys[1]), [0; CHUNK]);
    for [(source, read), (target, written)] in runs {
        let (Some(from), Some(to)) = (memories.get(source), memories.get(target)) else { continue };
        if from.contents.is_blank() && to.contents.is_blank() {
            continue;
        }
        // An acceleration structure holds addresses of its own parts.
        let is_opaque =
            from.neighbours.has_opaque_buffer(read) && to.neighbours.has_opaque_buffer(written);
        let recoding =
            if is_opaque { scramble::recoding(None, Some(written.start)) } else { recoding };
        for part in chunks(written.clone()) {
            let bytes = &mut buffer[..length(&part)];
            memories[source].contents.read(read.start + (part.start - written.start), bytes)?;
            if let Some(table) = recoding.as_ref().filter(|_| *bytes != [0; CHUNK][..bytes.len()]) {
                bytes.iter_mut().for_each(|byte| *byte = table[usize::from(*byte)]);
            }
            memories.get_mut(target).map_or(Ok(()), |to| to.contents.write(part.start, bytes))?;
        }
    }
    Ok(())
}

fn fill(memories: &mut Memories, (memory, range): &Place, word: u32) -> VkResult<()> {
    let target = memories.get_mut(memory).filter(|found| word != 0 || !found.contents.is_blank());
    let Some(target) = target else { return Ok(()) };
    let pattern = word.to_ne_bytes().repeat(CHUNK / 4 + 1);
    chunks(range.clone()).try_for_each(|part| {
        let phase = ((part.start - range.start) % 4) as usize;
        target.contents.write(part.start, &pattern[phase..][..length(&part)])
    })
}

fn show_host(
    memories: &mut Memories,
    scope: &Option<Place>,
    unavailable: &HashMap<vk::DeviceMemory, Ranges>,
) -> VkResult<()> {
    for (handle, memory) in memories {
        let range = match scope {
            Some((other, _)) if other != handle => continue,
            Some((_, range)) => range,
            None => &(0..u64::MAX),
        };
        for withheld in memory.contents.withheld(range) {
            let parts = unavailable.get(handle).map(|ranges| ranges.gaps(&withheld));
            let parts = parts.unwrap_or_else(|| vec![withheld]);
            parts.iter().try_for_each(|part| memory.contents.release(part))?;
        }
    }
    Ok(())
}
