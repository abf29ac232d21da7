//! Which debug patterns a pool writes.

use ash::vk::MemoryPropertyFlags as Property;

use crate::options::AllocatorOptions;

pub(crate) struct Guards {
    pub detects_corruption: bool,
    pub fills: bool,
    is_quiet: bool,
}

impl Guards {
    pub fn new(settings: &AllocatorOptions, properties: Property) -> Self {
        let is_coherent = properties.contains(Property::HOST_VISIBLE | Property::HOST_COHERENT);
        let detects_corruption = settings.detects_corruption() && is_coherent;
        let fills = settings.debug_fill && properties.contains(Property::HOST_VISIBLE);
        Self { detects_corruption, fills, is_quiet: !(detects_corruption | fills) }
    }

    pub fn set_recorded(&mut self, is_recorded: bool) {
        self.is_quiet = !(self.detects_corruption | self.fills | is_recorded);
    }

    /// Whether allocating and freeing leave the memory itself alone, and go unrecorded.
    #[inline(always)]
    pub fn is_quiet(&self) -> bool {
        self.is_quiet
    }
}
