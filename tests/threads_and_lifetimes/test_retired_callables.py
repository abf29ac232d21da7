"""A retired callable runs once, when it is due, and only in the calls that collect."""

import gc
import threading
import warnings
import weakref

import pytest

from pyvma import Allocator, Device, StateError
from rig.held_work import holding
from rig.scenarios import KIB, MIB, STORAGE


def test_it_runs_with_its_frame_on_the_thread_that_sets_that(simulate):
    allocator, ran = simulate(frames_in_use=2), []
    allocator.retire(lambda: ran.append(threading.current_thread()))
    allocator.frame_index = 2
    assert (allocator.collect(), ran) == (0, [])
    thread = threading.Thread(target=setattr, args=(allocator, "frame_index", 3))
    thread.start()
    thread.join()
    allocator.frame_index = 9
    assert ran == [thread]


def test_no_other_call_runs_it(simulate):
    allocator, ran = simulate(), []
    with holding(allocator.device) as own:
        fence = own.fence()
        own.submit(fence=fence)
        allocator.retire(lambda: ran.append(1), fence=fence)
        assert allocator.collect() == 0
        own.finish()
        allocator.create_buffer(8 * MIB, STORAGE).destroy()
        allocator.trim()
        allocator.compact()
        assert ran == []
        assert (allocator.collect(), ran) == (1, [1])


@pytest.mark.parametrize("call", ["collect", "frame", "close"])
def test_if_one_raises_the_rest_still_run(simulate, call):
    allocator, ran = simulate(), []
    for callable_ in (lambda: ran.append(1), lambda: 1 / 0, [].pop, lambda: ran.append(2)):
        allocator.retire(callable_)
    calls = {
        "collect": lambda: allocator.collect(everything=True),
        "frame": lambda: setattr(allocator, "frame_index", 1),
        "close": allocator.close,
    }
    with pytest.raises(ZeroDivisionError) as caught:
        calls[call]()
    assert ran == [1, 2] and "IndexError" in caught.value.__notes__[0]
    calls[call]()
    assert ran == [1, 2]


def test_it_may_use_the_allocator_even_in_close(simulate):
    allocator, ran = simulate(), []
    buffer = allocator.create_buffer(KIB, STORAGE)

    def end():
        allocator.collect()
        buffer.destroy()
        allocator.retire(lambda: ran.append(1))

    allocator.retire(end)
    with warnings.catch_warnings(action="error"):
        allocator.close()
    assert ran == [1]
    with pytest.raises(StateError, match="closed"):
        allocator.retire(end)


def test_the_collector_sees_it():
    allocator = Allocator(Device.simulated())
    allocator.retire(allocator.trim)
    reference = weakref.ref(allocator)
    del allocator
    gc.collect()
    assert reference() is None
