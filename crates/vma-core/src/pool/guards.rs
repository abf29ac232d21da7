//! Which debug patterns a pool writes.

use ash::vk::MemoryPropertyFlags as Property;

use crate::options::AllocatorOptions;

pub(crate) struct Guards {
    pub detects_corruption: bool,
    pub fills: bool,
    is_recorded: bool,
    /// Threads that have unlocked the pool to map a block, to which nothing may be bound meanwhile.
    mappers: u32,
    is_quiet: bool,
}

impl Guards {
    pub fn new(settings: &AllocatorOptions, properties: Property) -> Self {
        let is_coherent = properties.contains(Property::HOST_VISIBLE | Property::HOST_COHERENT);
        let detects_corruption = settings.detects_corruption() && is_coherent;
        let fills = settings.debug_fill && properties.contains(Property::HOST_VISIBLE);
        Self {
            detects_corruption,
            fills,
            is_recorded: false,
            mappers: 0,
            is_quiet: !(detects_corruption | fills),
        }
    }

    pub fn writes_patterns(&self) -> bool {
        self.detects_corruption | self.fills
    }

    pub fn set_recorded(&mut self, is_recorded: bool) {
        self.is_recorded = is_recorded;
        self.update();
    }

    pub fn count_mapper(&mut self, change: i32) {
        self.mappers = self.mappers.wrapping_add_signed(change);
        self.update();
    }

    fn update(&mut self) {
        self.is_quiet =
            !(self.detects_corruption | self.fills | self.is_recorded) && self.mappers == 0;
    }

    /// Whether allocating and freeing leave the memory itself alone, go unrecorded, and meet no map.
    #[inline(always)]
    pub fn is_quiet(&self) -> bool {
        self.is_quiet
    }
}
