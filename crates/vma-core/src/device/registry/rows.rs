//! The rows of the generated tables.

use ash::vk;

type Names = &'static [&'static str];

/// A structure of features: a `VkBool32` for each, after the usual header.
pub struct Structure {
    pub kind: vk::StructureType,
    /// The minor version from which it is core.
    pub core_since: Option<u32>,
    /// Any one of these brings it.
    pub extensions: Names,
    pub features: Names,
}

/// Usages and flags of resources.
#[derive(Clone, Copy, Default)]
pub struct Bits {
    pub buffer_usage: u64,
    pub buffer_flags: u64,
    pub image_usage: u64,
    pub image_flags: u64,
}

impl std::ops::BitOrAssign for Bits {
    fn bitor_assign(&mut self, other: Self) {
        self.buffer_usage |= other.buffer_usage;
        self.buffer_flags |= other.buffer_flags;
        self.image_usage |= other.image_usage;
        self.image_flags |= other.image_flags;
    }
}

pub struct Extension {
    pub name: &'static str,
    pub core_since: Option<u32>,
    /// Each way to meet its needs: a minor version, and other extensions.
    pub needs: &'static [(u32, Names)],
    /// Those that it adds and that no version has taken in.
    pub bits: Bits,
}

pub const fn structure(
    kind: i32,
    core_since: Option<u32>,
    extensions: Names,
    features: Names,
) -> Structure {
    Structure { kind: vk::StructureType::from_raw(kind), core_since, extensions, features }
}

pub const fn extension(
    name: &'static str,
    core_since: Option<u32>,
    needs: &'static [(u32, Names)],
) -> Extension {
    let bits = Bits { buffer_usage: 0, buffer_flags: 0, image_usage: 0, image_flags: 0 };
    Extension { name, core_since, needs, bits }
}

impl Extension {
    pub const fn unlocks(
        self,
        buffer_usage: u64,
        buffer_flags: u64,
        image_usage: u64,
        image_flags: u64,
    ) -> Self {
        Self { bits: Bits { buffer_usage, buffer_flags, image_usage, image_flags }, ..self }
    }
}
