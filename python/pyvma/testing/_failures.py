"""Calls on the model during which the driver fails. What is still alive must keep its bytes."""

from collections.abc import Callable
from typing import NamedTuple

from hypothesis import strategies as st

from pyvma import OutOfDeviceMemoryError, VulkanError
from pyvma.testing import _placement as placement
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Model, raw_images


class Failure(NamedTuple):
    """Which fallible driver call fails, counting from 0, and with what VkResult."""

    after: int
    result: int


_FLUSH = "vkFlushMappedMemoryRanges"
FAILURES = st.builds(Failure, st.sampled_from([0, 0, 1, 2]), st.sampled_from([-1, -2]))
SOMETIMES = st.one_of(
    st.none(), st.none(), st.builds(Failure, st.integers(0, 9), st.sampled_from([-1, -2]))
)


def has_raised(
    model: Model, failure: Failure | None, call: Callable[[], object], state: str | None = None
) -> bool:
    """Makes a call under a failure, which it may not reach or may get over. `state` counts those
    that it reaches.
    """
    simulator = model.simulator
    if failure is None or simulator is None:
        call()
        return False
    before, flushes = simulator.injected_failures, model.calls(_FLUSH)
    simulator.fail("*", after=failure.after, result=failure.result)
    try:
        call()
    except (OutOfDeviceMemoryError, VulkanError):
        if simulator.injected_failures == before:
            raise
        return True
    finally:
        simulator.clear_failures()
        if state:
            model.counts[state] += simulator.injected_failures - before
        if simulator.injected_failures != before and model.calls(_FLUSH) != flushes:
            model.may_have_failed_flush = True
    return False


def targets(model: Model) -> list[Entry]:
    """What the host can write and free, where the driver can be made to fail."""
    entries = model.usable() if model.simulator else []
    return [entry for entry in entries if entry.view is None and model.is_direct(entry)]


def _read(entry: Entry) -> bytes:
    """The bytes as the host sees them, which differ from the GPU's after a failed flush."""
    with raw_images():
        return entry.allocation.read(len(entry.data))


def free(model: Model, entry: Entry, failure: Failure) -> None:
    """Only the debug patterns give a free any driver call that can fail."""
    assert model.simulator is not None
    before = model.simulator.injected_failures
    if has_raised(model, failure, lambda: placement.free(model, entry)):
        require(_read(entry) == entry.data, f"a free that failed has changed {entry.span}")
    model.counts.update(["failures in a free"] * (model.simulator.injected_failures - before))


def write(model: Model, entry: Entry, failure: Failure) -> None:
    """A write that fails may have reached its own bytes, but no others."""
    patch = model.new_bytes(len(entry.data) // 2)
    with raw_images():
        if has_raised(model, failure, lambda: entry.allocation.write(patch)):
            model.counts["failures in a write"] += 1
            entry.allocation.write(patch)
    entry.data = patch + entry.data[len(patch) :]
    require(_read(entry) == entry.data, f"{entry.span} reads back other bytes")
