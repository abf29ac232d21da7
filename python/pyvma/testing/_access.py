"""Views, reads and writes of a model's allocations."""

from pyvma import Buffer, Image, OutOfDeviceMemoryError, ResourceKind
from pyvma.testing import _placement as placement
from pyvma.testing._layout import Span, require
from pyvma.testing._model import Entry, Model, raw_images

# Drivers round the size of a buffer up to a multiple of no more than this.
ROUNDING = 4096


def can_map(model: Model, entry: Entry) -> bool:
    return entry.may_map and model.is_host_visible(entry)


def map_or_unmap(model: Model, entry: Entry, *, has_just_moved: bool = False) -> None:
    if entry.view is not None:
        placement.unmap(entry)
        return
    entry.view = entry.mapping.enter_context(entry.allocation.map())
    if entry.move:
        if not has_just_moved:
            # What a batch has written is the caller's to invalidate, unlike what a move has.
            entry.allocation.invalidate()
        found = bytes(entry.view[: len(entry.data)])
        require(found == entry.data, f"a view of {entry.span} overtook its move")
    entry.data = model.new_bytes(len(entry.data))
    entry.view[: len(entry.data)] = entry.data
    entry.allocation.flush()
    model.counts["views"] += 1


def _may_meet(model: Model, span: Span, image: Span) -> bool:
    """Whether a temporary buffer over `span`, which may be rounded, could reach an image's page."""
    reach = ROUNDING + model.device.limits.buffer_image_granularity
    is_near = image.offset < span.end + reach and span.offset < image.end + reach
    return span.memory == image.memory and (is_near or span.kind != ResourceKind.BUFFER)


def can_transfer(model: Model, entry: Entry) -> bool:
    gpu = model.gpu
    if not entry.data:
        return False
    if model.is_direct(entry):
        return True
    if not gpu.can_copy or not entry.is_within_reach:
        return False
    if isinstance(entry.resource, Buffer):
        return True
    if not gpu.can_cover(entry.home.memory_type, entry.span.size + 2 * ROUNDING):
        return False
    # Staging needs a temporary buffer, which can be bound neither to an image's dedicated
    # memory, nor over the end of an odd-sized block, nor on a page with another image.
    if any(
        isinstance(other.resource, Image) and _may_meet(model, entry.span, other.span)
        for other in model.live()
        if other is not entry
    ):
        return False
    size = model.blocks[entry.span.memory].size
    return not entry.span.is_dedicated and entry.span.end <= size - size % ROUNDING


def write_and_read(model: Model, entry: Entry, start: int) -> None:
    start %= len(entry.data)
    patch = model.new_bytes((len(entry.data) - start + 1) // 2)
    try:
        with raw_images():
            entry.allocation.write(patch, start)
            entry.data = entry.data[:start] + patch + entry.data[start + len(patch) :]
            found = entry.allocation.read(len(entry.data))
    except OutOfDeviceMemoryError:
        # Only a staging buffer needs memory.
        if model.is_direct(entry):
            raise
    else:
        require(found == entry.data, f"{entry.span} reads back other bytes")
