"""`fail_each_call`: a function run again and again, with another driver call failing each time."""

from collections.abc import Callable, Iterable
from typing import Any

from pyvma import Allocator, Device, OutOfDeviceMemoryError, Simulator, VulkanError
from pyvma.testing._checked import checking
from pyvma.testing._layout import require
from pyvma.testing._strategies import Profile

_NAMES = {
    -1: "VK_ERROR_OUT_OF_HOST_MEMORY",
    -2: "VK_ERROR_OUT_OF_DEVICE_MEMORY",
    -4: "VK_ERROR_DEVICE_LOST",
}
# VK_ERROR_OUT_OF_DEVICE_MEMORY and VK_ERROR_TOO_MANY_OBJECTS.
OUT_OF_MEMORY = (-2, -10)


def _reports(error: BaseException | None, result: int) -> bool:
    """Whether an error is pyvma's for `result`, or was raised `from` that."""
    while error is not None:
        if isinstance(error, VulkanError) and error.result == result:
            return True
        if isinstance(error, OutOfDeviceMemoryError) and result in OUT_OF_MEMORY:
            return True
        error = error.__cause__
    return False


def _simulator(allocator: Allocator) -> Simulator:
    simulator = allocator.device.simulator
    assert simulator is not None
    return simulator


def fail_each_call(
    function: Callable[[Allocator], object],
    profile: Profile = "mobile",
    *,
    results: Iterable[int] = (-1, -2, -4),
    emulate: bool | Device = False,
    **settings: Any,
) -> int:
    """Run `function(allocator)` once for each of its driver calls and each VkResult in `results`,
    with that one call failing. Return the number of failures injected.

    By default the results are out of host memory, out of device memory and device lost. Each run
    has a new `checked_allocator(profile, emulate=emulate, **settings)`. The function may recover,
    or let out the error for that result or one raised `from` it; it must not leak, and must repeat
    its calls from run to run. Anything else fails, with a note that says which call was failed.
    """
    __tracebackhide__ = True
    codes = list(results)
    if not codes or any(code >= 0 for code in codes):
        raise ValueError(f"results must be one or more of Vulkan's negative codes, not {codes}")
    with checking(profile, settings, flushes=True, emulate=emulate) as allocator:
        simulator = _simulator(allocator)
        before = simulator.fallible_calls
        function(allocator)
        calls = simulator.fallible_calls - before
    require(calls, "the function made no driver call that can fail, so nothing was tested")
    for index in range(calls):
        for result in codes:
            try:
                # A flush that is made to fail is not the function's omission.
                with checking(profile, settings, flushes=False, emulate=emulate) as allocator:
                    _run(function, allocator, index, result)
            except Exception as error:
                error.add_note(
                    f"Driver call {index + 1} of {calls} failed with {_NAMES.get(result, result)}. "
                    f'To repeat: simulator.fail("*", after={index}, result={result})'
                )
                raise
    return calls * len(codes)


def _run(
    function: Callable[[Allocator], object], allocator: Allocator, index: int, result: int
) -> None:
    __tracebackhide__ = True
    simulator = _simulator(allocator)
    simulator.fail("*", after=index, result=result)
    try:
        function(allocator)
    except Exception as error:
        if not _reports(error, result):
            raise
    require(simulator.injected_failures, "the function made fewer calls than on its first run")
