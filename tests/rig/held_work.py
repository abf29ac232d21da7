"""Submissions that do not finish until the test lets them, on a simulated or a real device."""

import contextlib
from ctypes import addressof, byref, c_uint32, c_uint64, c_void_p

import pytest

from pyvma.testing._commands import Commands, _structure, recording
from rig import drm_shim


def counted(item):
    """The count and the pointer of an array of one."""
    return c_uint32(1), c_void_p(addressof(item))


class Gpu:
    """Fences and timeline semaphores as ints. `finish` lets all that was submitted run."""

    def __init__(self, device, cleanup):
        self.device, self.cleanup, self.call = device, cleanup, Commands(device).call
        self.alive = {}
        self.gate, self.opened = self.timeline(), 0

    def make(self, kind, info):
        made = c_uint64()
        self.call(f"vkCreate{kind}", self.device.handle, info, None, byref(made))
        self.alive[made.value] = kind
        return made.value

    def fence(self, signalled=False):
        return self.make("Fence", _structure(8, c_uint32(signalled)))

    def timeline(self):
        kind, info = _structure(1000207002, c_uint32(1), c_uint64(0)), _structure(9, c_uint32(0))
        info._obj.member1 = addressof(kind._obj)
        return self.make("Semaphore", info)

    def destroy(self, handle):
        name = f"vkDestroy{self.alive.pop(handle)}"
        self.call(name, self.device.handle, c_uint64(handle), None, returns=False)

    def reset(self, fence):
        self.call("vkResetFences", self.device.handle, c_uint32(1), byref(c_uint64(fence)))

    def signal(self, semaphore, value):
        info = _structure(1000207005, c_uint64(semaphore), c_uint64(value))
        self.call("vkSignalSemaphore", self.device.handle, info)

    def record_copy(self, commands, source, target):
        """Copies one buffer to another, for the host to read."""
        region, handles = (c_uint64 * 3)(0, 0, target.size), (source.handle, target.handle)
        arguments = (commands, *map(c_uint64, handles), c_uint32(1), region)
        self.call("vkCmdCopyBuffer", *arguments, returns=False)
        to_host = _structure(46, c_uint32(0x1000), c_uint32(0x2000))
        stages, none = map(c_uint32, (0x1000, 0x4000, 0)), (c_uint32(0), None)
        arguments = (commands, *stages, c_uint32(1), to_host, *none, *none)
        self.call("vkCmdPipelineBarrier", *arguments, returns=False)

    def copying(self, source, target):
        commands = self.cleanup.enter_context(recording(self.device))
        self.record_copy(commands.handle, source, target)
        self.call("vkEndCommandBuffer", commands.handle)
        return commands.handle

    def submit(self, commands=None, fence=0, semaphore=None, value=0):
        none, stage = (c_uint32(0), c_void_p()), c_uint32(0x10000)
        gate, turn = c_uint64(self.gate), c_uint64(self.opened + 1)
        signal, reached = c_uint64(semaphore or 0), c_uint64(value)
        values = _structure(1000207003, *counted(turn), *(counted(reached) if semaphore else none))
        batch = _structure(
            4,
            *counted(gate),
            c_void_p(addressof(stage)),
            *(counted(commands) if commands else none),
            *(counted(signal) if semaphore else none),
        )
        batch._obj.member1 = addressof(values._obj)
        self.call("vkQueueSubmit", self.device.queue, c_uint32(1), batch, c_uint64(fence))

    def release(self):
        self.opened += 1
        self.signal(self.gate, self.opened)

    def finish(self):
        self.release()
        self.call("vkQueueWaitIdle", self.device.queue)


@contextlib.contextmanager
def holding(device):
    if drm_shim.DRIVER and (device.simulator is None or device.simulator.is_emulation):
        pytest.skip("needs_execution: a drm-shim ends every submission at once")
    with contextlib.ExitStack() as cleanup:
        gpu = Gpu(device, cleanup)
        try:
            yield gpu
        finally:
            try:
                gpu.finish()
            finally:
                for handle in list(gpu.alive):
                    gpu.destroy(handle)
