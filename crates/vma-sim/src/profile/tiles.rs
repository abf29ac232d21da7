//! How a profile pads and aligns images of optimal tiling.

use ash::vk;
use serde::{Deserialize, Serialize};
use vma_core::format::{Channel, FormatInfo};

use super::{Profile, invalid};
use crate::Error;

/// The unit in which a [`Profile`] lays out optimal images from some size on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with size and alignment")]
#[non_exhaustive]
pub struct Tile {
    /// It serves images whose width and height are both at least this.
    #[serde(default)]
    pub from_extent: u32,
    /// The bytes of one tile. Each mip level is padded to whole tiles.
    pub size: u32,
    /// The image's alignment.
    pub alignment: u32,
    /// Bytes of metadata after the tiles. The sum is not rounded up to the alignment.
    #[serde(default)]
    pub extra: u32,
}

impl Profile {
    /// The tile with the greatest `from_extent` that an image reaches.
    #[inline(always)]
    pub(crate) fn tile(&self, info: &vk::ImageCreateInfo) -> Option<Tile> {
        let has_tiles = self.image_tiles.len() | self.depth_tiles.len() != 0;
        if has_tiles && info.tiling == vk::ImageTiling::OPTIMAL {
            self.find_tile(info)
        } else {
            None
        }
    }

    #[inline(never)]
    fn find_tile(&self, info: &vk::ImageCreateInfo) -> Option<Tile> {
        let components = FormatInfo::of(info.format)?.components;
        let is_depth = components.iter().any(|one| matches!(one.channel, Channel::D | Channel::S));
        let side = info.extent.width.min(info.extent.height);
        let among = |tiles: &[Tile]| {
            let reached = tiles.iter().filter(|tile| tile.from_extent <= side);
            reached.max_by_key(|tile| tile.from_extent).copied()
        };
        among(&self.depth_tiles).filter(|_| is_depth).or_else(|| among(&self.image_tiles))
    }

    pub(super) fn validate_tiles(&self) -> Result<(), Error> {
        for (key, tiles) in [("image_tiles", &self.image_tiles), ("depth_tiles", &self.depth_tiles)]
        {
            for (index, tile) in tiles.iter().enumerate() {
                for (field, value) in [("size", tile.size), ("alignment", tile.alignment)] {
                    if !value.is_power_of_two() {
                        let problem = format!("must be a power of two, not {value}");
                        return Err(invalid(format!("{key}[{index}].{field}"), problem));
                    }
                }
            }
        }
        Ok(())
    }
}
