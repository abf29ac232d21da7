"""A device borrowed through the test's own entry points, and work held until it is waited for."""

import contextlib
import ctypes
import warnings
from ctypes import CFUNCTYPE, c_int32, c_uint32, c_uint64, c_void_p

from pyvma import Allocator
from rig.held_work import holding
from rig.structs import GET_PROC_ADDR, borrow

WAIT = CFUNCTYPE(c_int32, c_void_p, c_uint32, c_void_p, c_uint32, c_uint64)
TIMEOUT = 2


@contextlib.contextmanager
def intercepted_device(owner, calls):
    """A device whose `calls[name] = (prototype, function)` run `function(real, *arguments)`."""
    alive = []

    def keep(callback):
        alive.append(callback)
        return ctypes.cast(callback, c_void_p).value

    def wrap(real):
        def lookup(handle, name):
            found = real(handle, name)
            if name == b"vkGetDeviceProcAddr":
                return wrap(GET_PROC_ADDR(found))
            if name.decode() not in calls:
                return found
            prototype, function = calls[name.decode()]
            return keep(prototype(lambda *arguments: function(prototype(found), *arguments)))

        return keep(GET_PROC_ADDR(lookup))

    lookup = wrap(GET_PROC_ADDR(owner._get_instance_proc_addr))
    options = {"extensions": owner.extensions, "get_instance_proc_addr": lookup}
    with borrow(owner, with_queue=True, **options) as device:
        yield device


@contextlib.contextmanager
def intercepted(owner, calls, **settings):
    """An allocator on an `intercepted_device`."""
    with intercepted_device(owner, calls) as device:
        allocator = Allocator(device, **settings)
        try:
            yield allocator
        finally:
            with warnings.catch_warnings(action="ignore", category=ResourceWarning):
                allocator.close()


class SlowQueue:
    """After `hold`, the queue finishes nothing until the allocator blocks on a fence.

    So a test tells a wait from a poll with no clock, and cannot hang.
    """

    def __init__(self, gpu):
        self.gpu, self.waits = gpu, 0

    def hold(self):
        self.gpu.submit()

    def wait(self, real, *arguments):
        *fences, timeout = arguments
        if timeout and real(*fences, 0) == TIMEOUT:
            self.waits += 1
            self.gpu.release()
        return real(*arguments)


@contextlib.contextmanager
def with_slow_queue(owner, **settings):
    """An allocator on the same device as `owner`, and its `SlowQueue`."""
    with holding(owner) as gpu:
        queue = SlowQueue(gpu)
        with intercepted(owner, {"vkWaitForFences": (WAIT, queue.wait)}, **settings) as allocator:
            yield allocator, queue
