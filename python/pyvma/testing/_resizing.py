"""`Buffer.resize` on the model: it keeps the bytes that fit, or else changes nothing."""

from typing import NamedTuple

from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma import Buffer, OutOfDeviceMemoryError, StateError
from pyvma.testing import _failures as failures
from pyvma.testing import _placement as placement
from pyvma.testing._invariants import span_of
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Model
from pyvma.testing._strategies import KIB

# Repeated growth stops here, since the model compares every byte at every step.
_LARGEST = 256 * KIB


class Step(NamedTuple):
    """The new size is the old one times `factor`, plus `extra`."""

    factor: float
    extra: int
    failure: failures.Failure | None = None


STEPS = st.lists(
    st.builds(
        Step,
        st.sampled_from([1, 2, 1, 0.75, 0.25, 5]),
        st.sampled_from([300, 0, 1, -1, 5000]),
        failures.SOMETIMES,
    ),
    min_size=1,
    max_size=3,
)


def buffers(model: Model) -> list[Entry]:
    return [entry for entry in model.usable() if isinstance(entry.resource, Buffer)]


def _refusal(entry: Entry) -> type[Exception] | None:
    if entry.view is not None:
        return BufferError
    return StateError if entry.movable is False or entry.is_shared() else None


def _may_refuse(model: Model, entry: Entry) -> bool:
    """Whether it may have a chain that cannot be repeated, or no way to another place."""
    has_chain = entry.request.get("next") or entry.home.settings.get("next")
    can_copy = model.gpu.can_copy and entry.is_within_reach
    return bool(has_chain or not can_copy or entry.flags & Flags.UPPER_ADDRESS)


def resize(model: Model, entry: Entry, step: Step) -> None:
    buffer = entry.resource
    assert isinstance(buffer, Buffer)
    before, stalls = (buffer.size, buffer.handle), model.stalls()
    size = max(1, min(int(buffer.size * step.factor) + step.extra, _LARGEST))
    if refusal := _refusal(entry):
        placement.refuses(refusal, lambda: buffer.resize(size), f"resizing {entry.span}")
        model.counts["resizes refused"] += 1
        return
    try:
        with model.growing(entry.home if entry.home.pool else None):
            has_failed = failures.has_raised(model, step.failure, lambda: buffer.resize(size))
        model.counts["failures in a resize"] += has_failed
    except OutOfDeviceMemoryError:
        has_failed = True
        model.counts["resizes out of memory"] += 1
    except StateError:
        if not _may_refuse(model, entry):
            raise
        has_failed = True
    require(model.stalls() == stalls, f"resizing {entry.span} has waited for the GPU")
    if has_failed or size == before[0]:
        require((buffer.size, buffer.handle) == before, f"{entry.span} has changed in vain")
        return
    span = span_of(buffer.allocation)
    require(buffer.size == size <= span.size, f"{span} has size {buffer.size}, not {size}")
    is_in_place = span[:2] == entry.span[:2]
    model.counts["resizes in place" if is_in_place else "resizes that move"] += 1
    model.counts["resizes that grow in place"] += is_in_place and span.size > entry.span.size
    model.counts["resizes before a copy has run"] += model.is_held(entry)
    placement.follow(model, entry)
    entry.data = entry.data[:size]
