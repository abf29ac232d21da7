"""Fuzzes the workload reader, and the replay, chart and defragmentation of what it accepts.

Any exception but `WorkloadError` is a finding. So are an error that is not one printable line, an
operation that is invalid after those before it, figures that differ from the dump's, and a
violation in the simulated driver.
"""

import contextlib
import io

from harness import UNSAFE, Ration, encoded, fuzz, instrument, rng

from pyvma import Device
from pyvma._cli.device_choice import PRESETS
from pyvma._cli.replay import chart_of, print_report
from pyvma._cli.replayer import Replayer
from pyvma._workload import Allocate, Free, Operation, WorkloadError, operations, workload_text
from pyvma.dump import parse_dump

HUGE = {"heaps": [{"size": 2**64 - 1, "flags": 1}], "types": [{"heap": 0, "flags": 7}]}
PROFILES = [*PRESETS, HUGE]
BLOCK_SIZES = [None, 1, 4096, 1 << 20, 2**63 - 1, None, 65536]
POLICIES = ["memory", "memory", "fewest_calls"]
ALGORITHMS = ["fast", "balanced", "full", "extensive"]
MISFITS = ["", "#", "-1", "0", "3", "1.5", "\u0663", "\x1b[2J", "9" * 99, str(2**64), *"afnbu"]
LOOKALIKES = [
    b"Vulkan Memory Allocator,Calls recording\n",
    b"id,lower,upper,size\n",
    b"\x80\x04segments",
    b'{"Total":',
    b'{"heaps":',
]
LONG = 16  # operations; a shorter workload leaves little to place or to move
REPLAYS = Ration(256)


def valid_lines(count: int) -> list[str]:
    lines, live = [], []
    for _ in range(count):
        roll = rng.random()
        if roll < 0.3 and live:
            lines.append(f"f {live.pop(rng.randrange(len(live)))}")
        elif roll < 0.4:
            lines.append(rng.choice(["n", "n", "", "\tn # \xe9"]))
        else:
            bits = rng.choice([8, 12, 16, 20, 28, 64] if count < LONG else [8, 12, 16, 20])
            size = rng.choice([rng.getrandbits(bits) or 1, 2**bits - 1])
            live.append(rng.getrandbits(24))
            ending = rng.choice("bi") + rng.choice(["", " d", " u", " r"])
            lines.append(f"a {live[-1]} {size} {1 << rng.randrange(bits)} {ending}")
    return lines


def mutate(data: bytes) -> bytes:
    """Mostly a few lines, since the reader takes one at a time. A long workload is for replay."""
    roll = rng.random()
    if roll < 0.002:
        return "\n".join(valid_lines(rng.randrange(LONG, 160))).encode()
    if roll < 0.02:
        return rng.choice(LOOKALIKES) + data[:100]
    lines = valid_lines(rng.randint(1, 3))
    if roll < 0.5:
        lines.insert(rng.randint(0, len(lines)), rng.choice(data.decode("latin-1").split("\n")))
    if rng.random() < 0.5:
        at = rng.randrange(len(lines))
        words = lines[at].split(" ")
        start = rng.randint(0, len(words))
        words[start : start + rng.randint(0, 1)] = [rng.choice(MISFITS)]
        lines[at] = rng.choice([" ".join(words), f"{lines[at]}\n{lines[at]}"])
    return encoded(rng.choice(["\n", "\n", "\r\n", "\r"]).join(lines))


def check_order(steps: list[Operation]) -> None:
    live = set()
    for step in steps:
        if isinstance(step, Allocate):
            assert step.id not in live and 0 < step.size < 2**64 and step.alignment.bit_count() == 1
            live.add(step.id)
        elif isinstance(step, Free):
            live.remove(step.id)


def replay(device: Device, steps: list[Operation], pick: int) -> None:
    """Replay and defragment, and compare the figures with those of the allocator's own dump."""
    block_size = BLOCK_SIZES[pick % len(BLOCK_SIZES)]
    settings = {"preferred_block_size": block_size, "policy": POLICIES[pick % 3]}
    with Replayer(device, keeps_history=True, **settings) as replayer:
        for step in steps:
            replayer.apply(step)
        report = replayer.report()
        report["defragmentation"] = moves = replayer.defragment(ALGORITHMS[pick % 4])
        statistics = parse_dump(replayer.dump()).statistics
    for key, value in moves["after"].items():
        assert value == getattr(statistics, key)
        assert value <= report["end"][key] <= report["peak"][key]
    for amounts in (report["peak"], report["over_time"]):
        assert amounts["allocation_bytes"] <= amounts["block_bytes"]
    with contextlib.redirect_stdout(io.StringIO()):
        print_report(report)
    if pick % 11 == 0:
        chart = chart_of("fuzz", report, replayer.history or ())
        assert all(0 < y < chart.height for curve in chart.curves for _, y in curve.points)


def check(data: bytes) -> None:
    """Read one input, and perhaps replay it on a device and with settings that its length picks."""
    try:
        steps = list(operations(workload_text(data)))
        check_order(steps)
        sizes = (step.size for step in steps if isinstance(step, Allocate))
        shape = tuple(steps) if len(steps) >= LONG else max(sizes).bit_length()
        if REPLAYS.admits(hash(shape)):
            with Device.simulated(PROFILES[len(data) % len(PROFILES)]) as device:
                try:
                    replay(device, steps, len(data))
                finally:
                    assert device.simulator.violations == []
                    assert device.simulator.memory_objects == 0
    except WorkloadError as error:
        assert len(str(error)) < 1000 and not UNSAFE.search(str(error))


if __name__ == "__main__":
    instrument("pyvma._workload", "pyvma._lookalikes")
    fuzz(check, mutate, 8192)
