"""A staging buffer serves only families that share it, since nothing transfers its ownership."""

from collections import defaultdict
from ctypes import CFUNCTYPE, POINTER, byref, c_int32, c_uint32, c_uint64, c_void_p

import pytest

from pyvma import Device
from pyvma.testing._commands import Commands, recording
from rig.intercepts import intercepted
from rig.scenarios import DEVICE, KIB, STORAGE, pattern
from rig.structs import buffer_info

COPY = CFUNCTYPE(None, c_void_p, c_uint64, c_uint64, c_uint32, c_void_p)
CREATE = CFUNCTYPE(c_int32, c_void_p, POINTER(type(buffer_info())), c_void_p, POINTER(c_uint64))


def on_family(owner, family):
    """The same device, with that family's queue."""
    queue = c_void_p()
    arguments = (owner.handle, c_uint32(family), c_uint32(0), byref(queue))
    Commands(owner).call("vkGetDeviceQueue", *arguments, returns=False)
    return Device.from_handles(
        owner.instance,
        owner.physical_device,
        owner.handle,
        api_version=owner.api_version,
        get_instance_proc_addr=owner.simulator.get_instance_proc_addr,
        queue=queue.value,
        queue_family=family,
    )


def round_trip(allocator, batch, data, submit=lambda: None):
    with allocator.create_buffer(len(data), STORAGE, memory_type_bits=1 << DEVICE) as buffer:
        batch.write(buffer, data)
        found = batch.read(buffer)
        submit()
        batch.finish()
        return found.result()


# A number is the family of a recorded batch. The allocator's own queue is of family 0.
@pytest.mark.parametrize(
    "turns", [("own", 1), (1, "own"), (0, 1), (1, 0), ("own", 1, 1, "own")], ids=str
)
def test_batches_for_different_families_share_no_exclusive_buffer(simulate, turns):
    owner, copied, families = simulate().device, set(), defaultdict(set)

    def copy(real, commands, source, target, *regions):
        copied.update((source, target))
        real(commands, source, target, *regions)

    def create(real, device, info, callbacks, made):
        result, count = real(device, info, callbacks, made), info[0].count * info[0].sharing
        sharers[made[0]] = set((c_uint32 * count).from_address(info[0].of)) if count else set()
        return result

    sharers, calls = {}, {"vkCmdCopyBuffer": (COPY, copy), "vkCreateBuffer": (CREATE, create)}
    with intercepted(owner, calls) as allocator:
        for seed, turn in enumerate(turns):
            data, family = pattern(seed, KIB), 0 if turn == "own" else turn
            with on_family(owner, family) as device, recording(device) as commands:
                if turn == "own":
                    assert round_trip(allocator, allocator.transfers(), data) == data
                else:
                    batch = allocator.transfers(commands.handle)
                    assert round_trip(allocator, batch, data, commands.submit) == data
            assert len(copied) >= 2
            while copied:
                families[copied.pop()].add(family)
    shared = {buffer: users for buffer, users in families.items() if len(users) > 1}
    assert shared and all(users <= sharers[buffer] for buffer, users in shared.items())
