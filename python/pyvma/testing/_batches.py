"""A batch of transfers to a model's buffers and images, and the check of what it did."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, TypeAlias

from pyvma import Buffer, Image, OutOfDeviceMemoryError, Readback, Ticket, TransferBatch
from pyvma.testing import _placement as placement
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Model
from pyvma.testing._strategies import some

Ending: TypeAlias = Literal["finish", "ticket", "frames", "cancel"]
ENDINGS: list[Ending] = ["frames", "finish", "ticket", "cancel"]


def _add(model: Model, batch: TransferBatch, entry: Entry) -> tuple[Readback, bytes]:
    """Writes a resource, overwrites its start and reads it. Gives the read and its due."""
    target = entry.resource
    assert target is not None
    if isinstance(target, Buffer):
        data = model.new_bytes(target.size)
        batch.write(target, data)
        batch.fill(target, b"over", size=min(4, target.size))
    else:
        data = model.new_bytes(4 * target.extent[0] * target.extent[1])
        batch.write(target, data)
        if model.gpu.can_copy_a_texel:
            batch.write(target, b"over", extent=(1, 1))
        else:
            batch.write(target, b"over" + data[4:])
    return batch.read(target), (b"over" + data[4:])[: len(data)]


def _outlast(model: Model, ticket: Ticket) -> None:
    """Lets frames pass until a batch has run, which takes the latency and no wait."""
    if not model.simulator:
        return
    stalls = model.simulator.stalls
    for _ in range(model.simulator.latency):
        require(not ticket.done, "a ticket is done before its batch has run")
        model.end_frames(1)
        model.counts["frames with held work"] += 1
    require(ticket.done, "a ticket is not done although its batch has run")
    require(model.simulator.stalls == stalls, "a new frame or a poll has waited for the GPU")


def targets(model: Model) -> list[Entry]:
    return [entry for entry in model.usable() if entry.resource and entry.is_within_reach]


def transfer(model: Model, entries: Sequence[Entry], ending: Ending, frees: slice) -> None:
    """Runs or cancels one batch, in the middle of which some of its resources are destroyed."""
    if not model.gpu.can_copy:
        return
    simulator, has_run = model.device.simulator, False
    submissions = simulator and simulator.calls["vkQueueSubmit"]
    # Only staging needs memory.
    with suppress(OutOfDeviceMemoryError), model.allocator.transfers() as batch:
        reads = [_add(model, batch, entry) for entry in entries]
        for entry in some(entries, frees):
            placement.free(model, entry)
        if ending == "cancel":
            batch.cancel()
        else:
            if ending == "finish":
                batch.finish()
            elif ending == "ticket" or not entries:
                batch.submit()
            else:
                _outlast(model, batch.submit())
            for entry, (found, expected) in zip(entries, reads, strict=True):
                require(found.result() == expected, f"a batch reads other bytes from {entry.span}")
                if isinstance(entry.resource, Buffer):
                    entry.data = expected
            has_run = True
            model.counts["batches"] += bool(entries)
    # Where memory is short a batch submits parts, which then cannot be cancelled.
    has_submitted = not simulator or simulator.calls["vkQueueSubmit"] != submissions
    for entry in [entry for entry in entries if entry in model.usable()]:
        if entry.view is not None:
            entry.allocation.invalidate()
        # An image's bytes are not its pixels in order.
        if entry.data and has_submitted and (isinstance(entry.resource, Image) or not has_run):
            entry.data = model.load(entry)
