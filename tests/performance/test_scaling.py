"""The work of a call does not grow with the number of live allocations.

Work is counted in instructions, under callgrind, so the machine's load has no bearing on it.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest

from rig.paths import ROOT

SCENARIOS = ["create", "create at granularity 4096", "free", "miss every hole"]
SCENARIOS += ["evict among retired", "evict among batched", "destroy an alias", "submit a batch"]
SCENARIOS += ["complete the oldest ticket"]

PROGRAM = """
import functools, gc, os, pyvma
from pyvma import AllocationFlags as Flags
from rig.held_work import holding
gc.disable()

def miss(allocator, pool):
    try:
        allocator.allocate(128, pool=pool)
    except pyvma.OutOfDeviceMemoryError:
        return
    raise AssertionError("a hole was large enough")

def crowded_cache(count, pin):
    # Each request has to evict, and the older half of the candidates cannot go.
    allocator = pyvma.Allocator(pyvma.Device.simulated(profile), frames_in_use=1)
    pool = allocator.create_pool(0, block_size=count * 256, max_blocks=1)
    options = {"pool": pool, "kind": pyvma.ResourceKind.BUFFER}
    crowd = allocator.allocate_pages(count, 256, flags=Flags.CAN_BECOME_LOST, **options)
    allocator.frame_index = 5
    kept.append(pin(allocator, crowd[: count // 2]))
    return functools.partial(allocator.allocate, 256, flags=Flags.CAN_MAKE_OTHER_LOST, **options)

def retire(allocator, allocations):
    for allocation in allocations:
        allocator.retire(allocation)

def name_in_a_batch(allocator, allocations):
    batch = allocator.transfers()
    for allocation in allocations:
        batch.fill(allocation)
    return batch

def aliases(count):
    allocation = pyvma.Allocator(pyvma.Device.simulated(profile)).allocate(256, 256)
    made = [allocation.create_aliasing_buffer(64, 0x20) for _ in range(count)]
    rest = iter(made)
    return lambda: next(rest).destroy()

def unfinished_tickets(count):
    allocator = pyvma.Allocator(pyvma.Device.simulated(profile))
    buffer, hold = allocator.create_buffer(256, 0x20), holding(allocator.device)
    hold.__enter__().submit()
    kept.append(hold)

    def submit():
        batch = allocator.transfers()
        batch.fill(buffer)
        ticket = batch.submit()
        allocator.retire(allocator.allocate(256), ticket=ticket)
        allocator.collect()
        assert not ticket.done

    for _ in range(count):
        submit()
    return submit

def oldest_ticket(count):
    allocator = pyvma.Allocator(pyvma.Device.simulated(profile))
    buffer, simulator = allocator.create_buffer(256, 0x20), allocator.device.simulator
    simulator.latency, tickets = count + 1, []
    for _ in range(count):
        batch = allocator.transfers()
        batch.fill(buffer)
        tickets.append(batch.submit())
        allocator.retire(allocator.allocate(256), ticket=tickets[-1])
        simulator.end_frame()
    rest = iter(tickets)

    def complete():
        ticket = next(rest)
        assert not ticket.done
        simulator.end_frame()
        allocator.collect()
        assert ticket.done

    return complete

kept = []
profile = {"heaps": [{"size": 1 << 33, "flags": 1}], "types": [{"heap": 0, "flags": 1}]}
actions = []
for count in (2000, 20000):
    for granularity in (1, 4096):
        device = pyvma.Device.simulated(profile | {"buffer_image_granularity": granularity})
        allocator = pyvma.Allocator(device)
        pool = allocator.create_pool(0, block_size=count * 64 + 41 * 256, max_blocks=1)
        crowd = allocator.allocate_pages(count, 64, kind=pyvma.ResourceKind.BUFFER, pool=pool)
        actions.append(functools.partial(allocator.create_buffer, 256, 0x20, pool=pool))
    for victim in crowd[82::2]:
        victim.free()
    actions.append(lambda victims=crowd[:82:2]: victims.pop().free())
    actions.append(functools.partial(miss, allocator, pool))
    actions += [crowded_cache(count // 2, pin) for pin in (retire, name_in_a_batch)]
    actions += [aliases(count // 2), unfinished_tickets(count // 10), oldest_ticket(count // 10)]

# Counting is slow, so it starts only now. Valgrind hears the command only while code is running.
command = ["vgdb", "--max-invoke-ms=0", f"--pid={os.getpid()}", "instrumentation", "on"]
switch = os.posix_spawnp("vgdb", command, os.environ)
while os.waitpid(switch, os.WNOHANG) == (0, 0):
    sum(range(1000))

for action in actions:
    action()
    os.getppid()  # where callgrind cuts its profile; nothing else here calls it
    for _ in range(40):
        action()
    os.getppid()
os._exit(0)
"""


@pytest.fixture(scope="module")
def instructions(tmp_path_factory):
    """For each scenario, the instructions of 40 calls among few things and ten times as many."""
    if not shutil.which("valgrind"):
        pytest.skip("counting instructions needs valgrind")
    profile = tmp_path_factory.mktemp("callgrind") / "part"
    tool = [
        "valgrind",
        "--tool=callgrind",
        "--instr-atstart=no",
        "--dump-before=getppid",
        f"--callgrind-out-file={profile}",
    ]
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONPATH": str(ROOT / "tests")}
    subprocess.run([*tool, sys.executable, "-c", PROGRAM], env=environment, check=True)
    parts = [profile.with_suffix(f".{n}").read_bytes() for n in range(2, 4 * len(SCENARIOS) + 1, 2)]
    totals = [int(re.search(rb"^totals: (\d+)", part, re.MULTILINE)[1]) for part in parts]
    return {name: totals[index :: len(SCENARIOS)] for index, name in enumerate(SCENARIOS)}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_ten_times_the_allocations_cost_a_call_about_the_same(instructions, scenario):
    few, many = instructions[scenario]
    assert 0 < many < 1.5 * few
