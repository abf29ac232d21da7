"""Batches whose command buffer is taken: the caller's commands in them, and several given up."""

from contextlib import ExitStack, suppress
from typing import Literal, NamedTuple, TypeAlias

from hypothesis import strategies as st

from pyvma import Buffer, Image, ImageLayout, OutOfDeviceMemoryError, TransferBatch
from pyvma.testing._commands import Commands
from pyvma.testing._failures import Failure, has_raised
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Model
from pyvma.testing._strategies import some

Ending: TypeAlias = Literal["submit and read", "submit and write", "finish", "cancel"]
ENDINGS: list[Ending] = ["submit and read", "submit and write", "finish", "cancel"]
_WAITS = ("vkWaitForFences", "vkGetFenceStatus", "vkQueueWaitIdle")


class Plan(NamedTuple):
    """One of several open batches."""

    layout: ImageLayout
    is_taken: bool
    turn: int
    """The batches are given up in the order of these."""
    fails: bool
    """Whether it ends in a submission that fails, rather than by being cancelled."""


_LAYOUTS = st.sampled_from(
    [ImageLayout.TRANSFER_SRC_OPTIMAL, ImageLayout.SHADER_READ_ONLY_OPTIMAL, ImageLayout.GENERAL]
)
_MOSTLY = st.sampled_from([True, True, False])
PLANS = st.lists(
    st.builds(Plan, _LAYOUTS, _MOSTLY, st.integers(0, 2), st.booleans()), min_size=2, max_size=3
)


def _within_reach(model: Model) -> list[Entry]:
    return [entry for entry in model.usable() if entry.is_within_reach and model.gpu.can_copy]


def buffers(model: Model) -> list[tuple[Entry, Buffer]]:
    """Those that have two halves."""
    found = [(entry, entry.resource) for entry in _within_reach(model) if len(entry.data) >= 2]
    return [(entry, one) for entry, one in found if isinstance(one, Buffer)]


def images_with_layouts(model: Model) -> list[Image]:
    found = [entry.resource for entry in _within_reach(model)]
    return [one for one in found if isinstance(one, Image) and one.layout]


def _add(model: Model, batch: TransferBatch, buffer: Buffer, data: bytes, writes: bool) -> bytes:
    """Copies a buffer's first half over its last, perhaps after a write. Gives its due."""
    if writes:
        # With no room to stage, the batch must be as it was.
        with suppress(OutOfDeviceMemoryError):
            batch.write(buffer, patch := model.new_bytes(len(data)))
            data = patch
            model.counts["writes among own commands"] += 1
    half = len(data) // 2
    Commands(model.device, batch.command_buffer).copy_within(buffer, 0, len(data) - half, half)
    return data[:-half] + data[:half]


def record(model: Model, which: slice, writes: bool, ending: Ending) -> None:
    """Runs or cancels a batch with commands that the allocator cannot see."""
    chosen = some(buffers(model), which)
    with model.allocator.transfers() as batch:
        require(batch.command_buffer, "a batch has no command buffer")
        submissions = model.calls("vkQueueSubmit")
        earlier = model.counts["writes among own commands"]
        due = [_add(model, batch, buffer, entry.data, writes) for entry, buffer in chosen]
        if 0 < model.counts["writes among own commands"] - earlier < len(chosen):
            model.counts["out of staging halfway"] += 1
        require(
            model.calls("vkQueueSubmit") == submissions,
            "a batch was split although its command buffer was taken",
        )
        if ending == "cancel":
            batch.cancel()
            return
        for (entry, _), data in zip(chosen, due, strict=True):
            entry.data = data
        if ending != "finish":
            waits, ticket = model.calls(*_WAITS), batch.submit()
            _follow(model, *chosen[0], ending, waits)
            ticket.wait()
    for entry, _ in chosen:
        if entry.view is not None:
            entry.allocation.invalidate()
    model.counts["own commands"] += 1


def _follow(model: Model, entry: Entry, buffer: Buffer, ending: Ending, waits: int | None) -> None:
    """Reads or writes a buffer that a submitted batch is using."""
    try:
        if ending == "submit and read":
            found = buffer.read(len(entry.data))
            require(found == entry.data, f"a read of {entry.span} overtook a batch")
        else:
            buffer.write(patch := model.new_bytes(1))
            entry.data = patch + entry.data[1:]
    except OutOfDeviceMemoryError:
        # Only staging needs memory.
        if model.is_direct(entry):
            raise
        return
    # With no latency the simulator copies at submission, so the bytes alone would not tell.
    require(
        waits is None or model.calls(*_WAITS) != waits,
        f"{entry.span} was used with no wait for a batch whose command buffer was taken",
    )
    model.counts["direct access after own commands"] += model.is_direct(entry)


def give_up(model: Model, which: slice, plans: list[Plan], runs_first: bool) -> None:
    """Opens batches that each give the same images a layout. None runs, unless the oldest does."""
    images = some(images_with_layouts(model), which)
    layouts = [image.layout for image in images]
    with ExitStack() as cleanup:
        waiting: list[tuple[Plan, TransferBatch]] = []
        for plan in plans:
            batch = model.allocator.transfers()
            cleanup.callback(batch.cancel)
            require(not plan.is_taken or batch.command_buffer, "a batch has no command buffer")
            for image in images:
                batch.transition(image, plan.layout)
            waiting.append((plan, batch))
        if runs_first and plans[0].is_taken:
            waiting.pop(0)[1].finish()
            layouts = [plans[0].layout] * len(images)
        for plan, batch in sorted(waiting, key=lambda pair: pair[0].turn):
            if plan.fails and model.simulator:
                has_failed = has_raised(model, Failure(0, -1), batch.submit)
                require(has_failed, "a batch was submitted although the driver failed")
            else:
                batch.cancel()
            waiting.remove((plan, batch))
            # Only a batch whose command buffer was taken changes a layout before it is submitted.
            recorded = [plan.layout for plan, _ in waiting if plan.is_taken]
            for image, layout in zip(images, layouts, strict=True):
                due = [layout, *recorded][-1]
                require(image.layout == due, f"{image} has layout {image.layout!r}, not {due!r}")
    # The driver checks the layout that this starts from.
    for image in images:
        image.transition(ImageLayout.GENERAL)
    model.counts["batches given up"] += 1
