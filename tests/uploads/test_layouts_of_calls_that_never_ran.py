"""After a cancelled batch or a failed call, an image is as if the calls had not been made."""

import contextlib
import itertools

import pytest

from pyvma import ImageLayout as Layout
from pyvma import StateError, VulkanError
from pyvma.testing._commands import recording
from rig.scenarios import RGBA8, TEXTURE, pattern

PIXELS = pattern(1, 64)
READ_ONLY = Layout.SHADER_READ_ONLY_OPTIMAL


def begin(allocator, form, cleanup):
    """A batch, and for a recorded one the caller's command buffer."""
    commands = form == "recorded" and cleanup.enter_context(recording(allocator.device))
    batch = allocator.transfers(commands.handle if commands else None)
    cleanup.callback(batch.cancel)
    assert form != "taken" or batch.command_buffer
    return batch, commands


def cancel(_, batch):
    batch.cancel()


def fail_to_submit(allocator, batch):
    allocator.device.simulator.fail("vkQueueSubmit", result=-1)
    with pytest.raises(VulkanError):
        batch.submit()


@pytest.mark.parametrize("data", [None, PIXELS], ids=["new", "written"])
@pytest.mark.parametrize(
    ("form", "end"), [("taken", cancel), ("taken", fail_to_submit), ("recorded", cancel)]
)
@pytest.mark.parametrize(
    "layouts",
    [
        [Layout.GENERAL, Layout.TRANSFER_SRC_OPTIMAL],
        [Layout.GENERAL, Layout.GENERAL],
        [Layout.GENERAL, READ_ONLY, Layout.TRANSFER_DST_OPTIMAL],
    ],
    ids=["two", "the same twice", "there and back"],
)
def test_batches_may_be_given_up_in_any_order(simulate, layouts, form, end, data):
    allocator = simulate()
    for order in itertools.permutations(range(len(layouts))):
        image = allocator.create_image((4, 4), RGBA8, TEXTURE, data=data)
        before, left = image.layout, dict(enumerate(layouts))
        with contextlib.ExitStack() as cleanup:
            batches = [begin(allocator, form, cleanup)[0] for _ in layouts]
            for batch, layout in zip(batches, layouts, strict=True):
                batch.transition(image, layout)
            for index in order:
                end(allocator, batches[index])
                del left[index]
                assert image.layout == [before, *left.values()][-1], order
        if data:
            assert image.read() == data
        else:
            with pytest.raises(StateError, match="no known layout"):
                image.read()


@pytest.mark.parametrize("ends", ["cancel finish", "finish cancel", "finish finish"])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_batch_may_run_without_the_one_recorded_before_it(simulate, order, ends):
    allocator = simulate()
    image = allocator.create_image((4, 4), RGBA8, TEXTURE, data=PIXELS)
    layouts, expected = [Layout.GENERAL, Layout.TRANSFER_DST_OPTIMAL], image.layout
    with contextlib.ExitStack() as cleanup:
        batches = [begin(allocator, "taken", cleanup)[0] for _ in layouts]
        for batch, layout in zip(batches, layouts, strict=True):
            batch.transition(image, layout)
        assert image.read() == PIXELS
        for index, end in zip(order, ends.split(), strict=True):
            getattr(batches[index], end)()
            expected = layouts[index] if end == "finish" else expected
    assert (image.layout, image.read()) == (expected, PIXELS)


def test_cancelling_goes_back_only_to_what_has_run_or_was_assigned(simulate):
    allocator = simulate()
    image = allocator.create_image((4, 4), RGBA8, TEXTURE, data=PIXELS)
    with contextlib.ExitStack() as cleanup:
        batches = [begin(allocator, "taken", cleanup)[0] for _ in range(4)]
        layouts = [Layout.GENERAL, Layout.TRANSFER_SRC_OPTIMAL, READ_ONLY]
        for batch, layout in zip(batches, layouts, strict=False):
            batch.transition(image, layout)
        batches[0].finish()
        batches[1].cancel()
        batches[2].cancel()
        assert (image.layout, image.read()) == (Layout.GENERAL, PIXELS)
        batches[3].transition(image, READ_ONLY)
        image.layout = Layout.UNDEFINED
    assert image.layout == Layout.UNDEFINED


@pytest.mark.parametrize("profile", ["discrete", "mobile"])
@pytest.mark.parametrize("form", ["plain", "taken", "recorded"])
def test_a_write_that_fails_at_any_driver_call_gives_the_image_no_contents(simulate, form, profile):
    # Several chunks of staging, so that the write can fail when part of it has been listed.
    data = bytes(4 * 1024 * 1280)
    for index in itertools.count():
        allocator = simulate(profile)
        simulator = allocator.device.simulator
        image = allocator.create_image((1024, 1280), RGBA8, TEXTURE, mip_levels=2)
        with contextlib.ExitStack() as cleanup:
            batch, commands = begin(allocator, form, cleanup)
            simulator.fail("*", after=index, result=-4)
            try:
                batch.write(image, data)
            except VulkanError:
                pass
            else:
                simulator.clear_failures()
                break
            for call in (batch.read, batch.generate_mipmaps):
                with pytest.raises(StateError, match="no known layout"):
                    call(image)
            if commands:
                commands.submit()
            batch.finish()
        assert image.layout is None
    assert index > 0 and simulator.injected_failures == 0
