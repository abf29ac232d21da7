"""Targets that grow a little in each frame, as when a window is dragged, seldom call the driver."""

import pytest

from pyvma import Format, ImageLayout, ImageUsage
from rig.scenarios import MIB, RGBA8, STORAGE, gpu


@pytest.mark.parametrize("compacts", [False, "fixed", "movable"])
@pytest.mark.parametrize(
    "profile",
    ["discrete", "mobile", gpu(prefers_dedicated_from=MIB)],
    ids=["discrete", "mobile", "prefers"],
)
@pytest.mark.parametrize(("start", "step"), [((1200, 700), (3, 2)), ((300, 200), (1, 1))])
def test_dragging_a_window_reuses_memory(simulate, profile, compacts, start, step):
    allocator = simulate(profile, frames_in_use=2)
    kinds = {
        RGBA8: ImageUsage.COLOR_ATTACHMENT,
        Format.D32_SFLOAT: ImageUsage.DEPTH_STENCIL_ATTACHMENT,
    }
    pair = []
    for frame in range(600):
        allocator.frame_index = frame
        if compacts:
            allocator.compact()
        extent = tuple(side + frame * more for side, more in zip(start, step, strict=True))
        for old in pair:
            allocator.retire(old)
        pair = [
            allocator.create_image(extent, *kind, movable=compacts == "movable")
            for kind in kinds.items()
        ]
        for image in pair:
            image.layout = ImageLayout.UNDEFINED
        total = allocator.statistics()
        assert frame < 8 or total.block_bytes <= 3 * total.allocation_bytes
    assert allocator.device.simulator.calls["vkAllocateMemory"] <= 60


def test_the_room_ahead_is_won_back_once_the_dragging_ends(simulate):
    allocator, made = simulate(frames_in_use=2), []
    for frame in range(160):
        allocator.frame_index = frame
        allocator.compact()
        if frame < 60:
            made and allocator.retire(made[-1])
            made.append(allocator.create_buffer(8 * MIB + frame * 4096, STORAGE))
    assert allocator.statistics().block_bytes < 1.1 * made[-1].size
