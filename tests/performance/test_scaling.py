"""The work of a call does not grow with the number of live allocations.

Work is counted in instructions, under callgrind, so the machine's load has no bearing on it.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest

SCENARIOS = ["create", "create at granularity 4096", "free", "miss every hole"]

PROGRAM = """
import functools, gc, os, pyvma
gc.disable()

def miss(allocator, pool):
    try:
        allocator.allocate(128, pool=pool)
    except pyvma.OutOfDeviceMemoryError:
        return
    raise AssertionError("a hole was large enough")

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
    """For each scenario, the instructions of 40 calls among 2,000 and among 20,000 allocations."""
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
    environment = os.environ | {"PYTHONHASHSEED": "0"}
    subprocess.run([*tool, sys.executable, "-c", PROGRAM], env=environment, check=True)
    parts = [profile.with_suffix(f".{n}").read_bytes() for n in range(2, 4 * len(SCENARIOS) + 1, 2)]
    totals = [int(re.search(rb"^totals: (\d+)", part, re.MULTILINE)[1]) for part in parts]
    return {name: totals[index :: len(SCENARIOS)] for index, name in enumerate(SCENARIOS)}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_ten_times_the_allocations_cost_a_call_about_the_same(instructions, scenario):
    few, many = instructions[scenario]
    assert 0 < many < 1.5 * few
