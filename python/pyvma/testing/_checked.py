"""An allocator on a simulated or emulated GPU that is checked as it closes, and its fixtures."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import pytest

from pyvma import Allocator, Device
from pyvma.testing._invariants import check_driver as check_driver
from pyvma.testing._layout import require
from pyvma.testing._strategies import PRESETS, Profile


def open_device(profile: Profile, emulate: bool | Device) -> Device:
    """A simulated device, or one emulated over a new real device or over the one that is given."""
    if isinstance(emulate, Device):
        return emulate._emulating(profile)
    return Device.open(validation=True, emulate=profile) if emulate else Device.simulated(profile)


def discard(allocator: Allocator) -> None:
    """Closes an allocator and its device quietly, so that an error on its way out is not hidden."""
    # That error's traceback may keep a view alive.
    with warnings.catch_warnings(action="ignore", category=ResourceWarning), suppress(BufferError):
        allocator.close()
        allocator.device.close()


def close_and_check(allocator: Allocator, *, flushes: bool = True) -> None:
    """Closes an allocator and its device; fails on leaks, broken rules and missing flushes."""
    __tracebackhide__ = True
    device, simulator = allocator.device, allocator.device.simulator
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        try:
            allocator.close()
        except BufferError as error:
            raise AssertionError(f"leak of mapped memory: {error}") from None
    device.close()
    check_driver(device)
    leaks = [str(entry.message) for entry in caught if entry.category is ResourceWarning]
    require(not leaks, "leak: " + "\n".join(leaks))
    if simulator is None:
        return
    left = (simulator.memory_objects, simulator.buffers, simulator.images)
    require(
        not any(left),
        "leak: the driver still has {} memory object(s), {} buffer(s), {} image(s)".format(*left),
    )
    if flushes and (ranges := simulator.unflushed()):
        memory, offset, size = ranges[0]
        # Allocations that took the same place in turn cannot be told apart.
        owners = " or ".join(simulator._mapped_as(memory, offset)[:3])
        where = f", in {owners}" if owners else ""
        raise AssertionError(
            f"missing flush: {len(ranges)} write(s) to non-coherent memory never reached the GPU, "
            f"the first of {size} bytes at offset {offset} of memory {memory:#x}{where}; "
            "call flush() after writing through a mapping"
        )


@contextmanager
def checking(
    profile: Profile, settings: dict[str, Any], *, flushes: bool, emulate: bool | Device = False
) -> Iterator[Allocator]:
    __tracebackhide__ = True
    subject = Allocator(open_device(profile, emulate), **settings)
    try:
        yield subject
    except BaseException:
        discard(subject)
        raise
    close_and_check(subject, flushes=flushes)


def checked_allocator(
    profile: Profile = "mobile", *, emulate: bool | Device = False, **settings: Any
) -> AbstractContextManager[Allocator]:
    """An `Allocator(Device.simulated(profile), **settings)`, for a `with` statement.

    Leaving closes it, and raises AssertionError on a leak, a broken rule of Vulkan or a missing
    flush. The default GPU is the preset that has non-coherent memory, where flushes matter.

    With `emulate=True` the device is `Device.open(validation=True, emulate=profile)`, on which
    shaders can run. With an open `Device` for `emulate`, the profile is emulated over that.
    """
    return checking(profile, settings, flushes=True, emulate=emulate)


@pytest.fixture(params=PRESETS)
def device_profile(request: pytest.FixtureRequest) -> Profile:
    """The GPU of the `allocator` fixture: each preset in turn. Override or parametrize it."""
    preset: str = request.param
    return preset


@pytest.fixture
def allocator(device_profile: Profile) -> Iterator[Allocator]:
    """A simulated allocator. The test fails on a leak, a broken rule or a missing flush."""
    __tracebackhide__ = True
    with checked_allocator(device_profile) as subject:
        yield subject


@pytest.fixture
def emulated_allocator(device_profile: Profile) -> Iterator[Allocator]:
    """As `allocator`, but emulated over the real driver and under its validation layer."""
    __tracebackhide__ = True
    with checked_allocator(device_profile, emulate=True) as subject:
        yield subject
