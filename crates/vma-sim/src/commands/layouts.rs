//! What each image layout asks of an image's aspects and usage, and which accesses it serves.

use ash::vk::{
    AccessFlags as Access, ImageAspectFlags as Aspect, ImageLayout as Layout,
    ImageUsageFlags as Usage,
};

use crate::driver::Call;
use crate::resources::ResourceId;

/// The one name for what a layout means to one aspect.
pub fn for_aspect(layout: Layout, aspect: Aspect) -> Layout {
    let (attachment, read_only) =
        (Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL, Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL);
    let (is_depth, is_stencil) = (aspect == Aspect::DEPTH, aspect == Aspect::STENCIL);
    match layout {
        Layout::ATTACHMENT_OPTIMAL if !is_depth && !is_stencil => Layout::COLOR_ATTACHMENT_OPTIMAL,
        Layout::READ_ONLY_OPTIMAL if !is_depth && !is_stencil => Layout::SHADER_READ_ONLY_OPTIMAL,
        Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL if is_depth => read_only,
        Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL if is_stencil => read_only,
        Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL
        | Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL
        | Layout::ATTACHMENT_OPTIMAL
        | Layout::DEPTH_ATTACHMENT_OPTIMAL
        | Layout::STENCIL_ATTACHMENT_OPTIMAL => attachment,
        Layout::READ_ONLY_OPTIMAL
        | Layout::DEPTH_READ_ONLY_OPTIMAL
        | Layout::STENCIL_READ_ONLY_OPTIMAL => read_only,
        other => other,
    }
}

/// Checks the old or the new layout of a barrier.
pub fn check(call: &Call, id: ResourceId, layout: Layout, aspects: Aspect, usage: Usage) {
    let (drawn, sampled) =
        (Usage::DEPTH_STENCIL_ATTACHMENT, Usage::SAMPLED | Usage::INPUT_ATTACHMENT);
    let (both, any) = (Aspect::DEPTH | Aspect::STENCIL, Aspect::from_raw(u32::MAX));
    // The aspects that it allows, and the usages of which it needs one.
    let (allowed, needed) = match layout {
        Layout::COLOR_ATTACHMENT_OPTIMAL => (!both, Usage::COLOR_ATTACHMENT),
        Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL
        | Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL
        | Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL
        | Layout::DEPTH_ATTACHMENT_STENCIL_READ_ONLY_OPTIMAL => (both, drawn),
        Layout::DEPTH_ATTACHMENT_OPTIMAL => (Aspect::DEPTH, drawn),
        Layout::DEPTH_READ_ONLY_OPTIMAL => (Aspect::DEPTH, drawn | sampled),
        Layout::STENCIL_ATTACHMENT_OPTIMAL => (Aspect::STENCIL, drawn),
        Layout::STENCIL_READ_ONLY_OPTIMAL => (Aspect::STENCIL, drawn | sampled),
        Layout::ATTACHMENT_OPTIMAL => (any, drawn | Usage::COLOR_ATTACHMENT),
        Layout::READ_ONLY_OPTIMAL => (any, drawn | sampled),
        Layout::SHADER_READ_ONLY_OPTIMAL => (any, sampled),
        Layout::TRANSFER_SRC_OPTIMAL => (any, Usage::TRANSFER_SRC),
        Layout::TRANSFER_DST_OPTIMAL => (any, Usage::TRANSFER_DST),
        _ => return,
    };
    check!(
        call,
        allowed.contains(aspects),
        "layout {layout:?} is not for aspects {aspects:?} of {id:?} (aspectMask-08702, aspectMask-08703)"
    );
    check!(
        call,
        usage.intersects(needed),
        "layout {layout:?} needs {id:?} to have a usage among {needed:?}"
    );
}

/// The accesses that can be made in a layout, where best-practices validation limits them.
pub fn accesses(layout: Layout) -> Option<Access> {
    let sampled = Access::SHADER_READ | Access::INPUT_ATTACHMENT_READ;
    Some(match layout {
        Layout::COLOR_ATTACHMENT_OPTIMAL => {
            Access::COLOR_ATTACHMENT_READ
                | Access::COLOR_ATTACHMENT_WRITE
                | Access::COLOR_ATTACHMENT_READ_NONCOHERENT_EXT
        }
        Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL => {
            Access::DEPTH_STENCIL_ATTACHMENT_READ | Access::DEPTH_STENCIL_ATTACHMENT_WRITE
        }
        Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL => Access::DEPTH_STENCIL_ATTACHMENT_READ | sampled,
        Layout::SHADER_READ_ONLY_OPTIMAL => sampled,
        Layout::TRANSFER_SRC_OPTIMAL => Access::TRANSFER_READ,
        Layout::TRANSFER_DST_OPTIMAL => Access::TRANSFER_WRITE,
        Layout::PREINITIALIZED => Access::HOST_WRITE,
        Layout::PRESENT_SRC_KHR => Access::empty(),
        _ => return None,
    })
}
