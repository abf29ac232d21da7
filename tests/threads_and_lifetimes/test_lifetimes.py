"""Objects that die in any order: by reference count, by the collector, or with the interpreter."""

import gc
import itertools
import os
import threading
import warnings
import weakref

import numpy as np
import pytest

from pyvma import AllocationFlags, Allocator, Device, VirtualBlock
from rig.child_process import assert_clean, attempt, in_child, run_python
from rig.scenarios import KIB, STORAGE, checkerboard
from rig.structs import borrow

HOST = AllocationFlags.HOST_ACCESS_RANDOM


def family(device):
    """An allocator in the middle of everything."""
    allocator = Allocator(device)
    memory_type = allocator.find_memory_type(flags=AllocationFlags.HOST_ACCESS_SEQUENTIAL_WRITE)
    pool = allocator.create_pool(memory_type, block_size=4 * KIB)
    buffer, *_ = checkerboard(lambda: allocator.create_buffer(KIB, STORAGE, pool=pool), 16)
    buffer.write(b"kept")
    view = buffer.as_array()
    step = next(allocator.begin_defragmentation(pool))
    return {"allocator": allocator, "pool": pool, "buffer": buffer, "view": view, "step": step}


@in_child
def test_objects_may_be_dropped_or_ended_in_any_order():
    """The view outlives all the rest."""
    warnings.simplefilter("ignore", ResourceWarning)
    gc.freeze()
    enders = {"allocator": "close", "pool": "close", "buffer": "destroy", "step": "cancel"}
    for order, explicit in itertools.product(itertools.permutations([*enders, "view"]), (0, 1)):
        device = Device.simulated()
        objects = family(device)
        for name in order:
            if explicit and name in enders:
                attempt(getattr(objects[name], enders[name]))
            del objects[name]
            gc.collect()
            assert "view" not in objects or bytes(objects["view"][:4]) == b"kept"
        assert_clean(device)
        device.close()


@in_child
def test_every_kind_of_derived_view_pins_the_memory():
    with Allocator(Device.simulated()) as allocator:
        for derive in (np.asarray, lambda v: v[1:], lambda v: np.ndarray(4, "u1", buffer=v)):
            buffer = allocator.create_buffer(16, STORAGE, flags=HOST)
            with buffer.map() as view:
                derived = derive(view)
            for end in (buffer.destroy, buffer.allocation.free, allocator.close):
                with pytest.raises(BufferError):
                    end()
            derived[0] = 1
            del derived, view
            buffer.destroy()


@in_child
def test_cycles_through_user_data_and_callbacks_are_collected():
    warnings.simplefilter("ignore", ResourceWarning)

    class Owner:
        def __init__(self, device):
            self.allocator = Allocator(device, on_free=self.notice, on_allocate=self.notice)
            self.buffer = self.allocator.create_buffer(16, STORAGE, flags=HOST, user_data=self)
            self.alias = self.buffer.allocation.create_aliasing_buffer(8, STORAGE)
            self.mapping = self.buffer.map()
            self.run = self.allocator.begin_defragmentation(should_stop=self.notice)
            self.virtual = VirtualBlock(8).allocate(1, user_data=self)

        def notice(self, *_): ...

    device = Device.simulated()
    owner = weakref.ref(Owner(device))
    gc.collect()
    assert owner() is None
    assert_clean(device)


@in_child
def test_a_long_chain_through_user_data_does_not_overflow_the_stack():
    warnings.simplefilter("ignore", ResourceWarning)
    threading.stack_size(256 * KIB)
    for make in (lambda: Allocator(Device.simulated()), lambda: VirtualBlock(1 << 20)):
        parent, last = make(), None
        for _ in range(10_000):
            last = parent.allocate(1, user_data=last)
        gone = weakref.ref(parent)
        del parent, last
        collector = threading.Thread(target=gc.collect)
        collector.start()
        collector.join()
        assert gone() is None


@in_child
def test_finalizers_make_no_call_into_a_borrowed_device():
    gc.freeze()
    owner = Device.simulated()
    for order in itertools.permutations(["allocator", "view", "step"]):
        objects = family(borrow(owner, api_version=(1, 1)))
        calls = owner.simulator.calls
        with pytest.warns(ResourceWarning, match="unclosed allocator"):
            for name in (*order, "pool", "buffer"):
                del objects[name]
                gc.collect()
        assert owner.simulator.calls == calls


@in_child
def test_a_borrowed_real_device_may_be_gone_before_the_finalizers_run(real_driver):
    with Device.open() as owner:
        objects = family(borrow(owner, api_version=(1, 1)))
    with pytest.warns(ResourceWarning, match="unclosed allocator"):
        objects.clear()
        gc.collect()


@pytest.mark.parametrize("device", ["simulated()", "open(validation=True)"])
def test_the_interpreter_exits_cleanly_with_live_objects(request, device):
    if "open" in device:
        request.getfixturevalue("real_driver")
    program = f"""
from threads_and_lifetimes.test_lifetimes import *
objects = family(Device.{device})
objects["buffer"].allocation.user_data = objects
print("done")
"""
    assert run_python(program) == "done\n"


def test_a_finalizer_can_clean_up_while_the_interpreter_exits():
    program = """
import pyvma

class Renderer:
    def __init__(self):
        self.allocator = pyvma.Allocator(pyvma.Device.simulated(), on_free=self.freed)
        self.buffer = self.allocator.create_buffer(16, 32)

    def freed(self, *_):
        print("freed")

    def __del__(self):
        self.buffer.destroy()
        print(self.allocator.statistics().allocation_count)
        self.allocator.close()
        try:
            self.buffer.read()
        except Exception as error:
            print(type(error).__name__)

renderer = Renderer()
"""
    assert run_python(program).split() == ["0", "freed", "StateError"]


@pytest.mark.parametrize(
    "work",
    [
        "allocator.create_buffer(16, 32, flags=0x801).destroy()",
        "allocator.statistics()",
        "list(allocator.begin_defragmentation(pool, should_stop=lambda: not spin()))",
        "allocator.allocate(16, user_data=Slow()).free()",
        "allocator.allocate(Slow()).free()",
        "allocator.flush(item for item in [1] if spin())",
    ],
)
def test_the_interpreter_exits_cleanly_while_daemon_threads_work(work):
    program = f"""
import threading, time, pyvma

def spin(*_):
    time.sleep(0.001)

class Slow:
    __del__ = spin
    def __index__(self):
        return spin() or 16

def work():
    allocator = pyvma.Allocator(pyvma.Device.simulated(), on_allocate=spin)
    pool = allocator.create_pool(0, block_size=64)
    for allocation in allocator.allocate_pages(16, 16, pool=pool)[::2]:
        allocation.free()
    started.wait()
    while True:
        {work}

class Linger:
    def __del__(self, sleep=time.sleep):
        sleep(0.05)

started, time.linger = threading.Barrier(5), Linger()
for _ in range(4):
    threading.Thread(target=work, daemon=True).start()
started.wait()
time.sleep(0.02)
print("done")
"""
    assert run_python(program) == "done\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_a_forked_child_exits_without_touching_its_parents_device(real_driver):
    program = """
import ctypes, os, signal, sys, warnings, pyvma
warnings.simplefilter("ignore", DeprecationWarning)
# At exit a current Mesa waits for its cache's threads, which only the parent has.
os.environ["MESA_SHADER_CACHE_DISABLE"] = "true"
allocator = pyvma.Allocator(pyvma.Device.open())
buffer = allocator.create_buffer(4, 32, flags=0x800)
view = buffer.map()
buffer.write(b"kept")
if os.fork() == 0:
    signal.alarm(20)
    if allocator.device.name.startswith("Turnip"):
        # It waits for threads of its own even so. Leave once Python has ended, before it can.
        libc = ctypes.CDLL(None)
        libc.on_exit(libc._exit, None)
    sys.exit()
print(os.wait()[1], buffer.read().decode())
"""
    assert run_python(program) == "0 kept\n"
