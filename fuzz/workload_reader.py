"""Fuzzes the workload reader, and the replay and defragmentation of whatever it accepts.

    pip install atheris
    python fuzz/workload_reader.py SECONDS [libFuzzer options]

Any exception but `TextError` and `WorkloadError` is a finding. So are an error that is not one
printable line, figures that differ from the dump's, and a violation in the simulated driver.
libFuzzer then stops and saves the input as `crash-*`.
"""

import contextlib
import io
import random
import sys

import atheris  # type: ignore[import-untyped]

with atheris.instrument_imports(include=["pyvma"]):
    from pyvma import Device
    from pyvma._cli.device_choice import PRESETS
    from pyvma._cli.replay import print_report
    from pyvma._cli.replayer import Replayer
    from pyvma._text import TextError, decode
    from pyvma._workload import WorkloadError, operations
    from pyvma.dump import parse_dump

HUGE = {"heaps": [{"size": 2**64 - 1, "flags": 1}], "types": [{"heap": 0, "flags": 1}]}
PROFILES = [*PRESETS, HUGE]
BLOCK_SIZES = [None, 1, 4096, 1 << 20, 2**63 - 1, None, 65536]
ALGORITHMS = ["fast", "balanced", "full", "extensive"]
MISFITS = ["", "#", "-1", "0", "1.5", "1e3", "\u0663", "\x1b[2J", "9" * 5000, str(2**64), "a", "f"]
ENCODINGS = ["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]


def edit(lines: list[str], rng: random.Random) -> None:
    """Make one change, mostly of a sort that keeps the workload readable."""
    at, roll = rng.randrange(len(lines)), rng.random()
    words = lines[at].split()
    if roll < 0.55:
        bits = rng.choice([8, 12, 12, 16, 16, 20, 28, 64])
        size = max(1, rng.choice([rng.getrandbits(bits), 2**bits - 1]))
        alignment = 1 << rng.randrange(rng.choice([9, 9, 17, bits]))
        lines.insert(at, f"a {rng.getrandbits(16)} {size} {alignment} {rng.choice('bi')}")
    elif roll < 0.85 and words[:1] == ["a"] and len(words) > 1:
        lines.insert(rng.randint(at + 1, len(lines)), f"f {words[1]}")
    elif roll < 0.9 and words:
        words[rng.randrange(len(words))] = rng.choice(MISFITS)
        lines[at] = " ".join(words)
    else:
        lines[at] = rng.choice(["", "# note", f"\t{lines[at]} # \xe9"])


def mutate(data: bytes, max_size: int, seed: int) -> bytes:
    """Mutate the lines of a workload, or one time in five its bytes."""
    rng = random.Random(seed)
    if rng.random() < 0.2:
        return bytes(atheris.Mutate(data, max_size))
    lines, good = [""], 1
    with contextlib.suppress(TextError, WorkloadError):  # grow from the part that is valid
        text = decode(data).text
        lines = text.split("\n")
        for operation in operations(text):
            good = operation.line
    lines = lines[:good]
    for _ in range(rng.choice([1, 2, 4, 16])):
        edit(lines, rng)
    text = rng.choice(["\n", "\n", "\r\n", "\r"]).join(lines)
    return text.encode(rng.choice(ENCODINGS), "replace")[:max_size]


def replay(device: Device, data: bytes) -> None:
    """Replay and defragment, and compare the figures with those of the allocator's own dump."""
    with Replayer(device, BLOCK_SIZES[len(data) % len(BLOCK_SIZES)]) as replayer:
        for operation in operations(decode(data).text):
            replayer.apply(operation)
        report = replayer.report()
        report["defragmentation"] = moves = replayer.defragment(ALGORITHMS[len(data) % 4])
        statistics = parse_dump(replayer.dump()).statistics
    for key, value in moves["after"].items():
        assert value == getattr(statistics, key)
        assert value <= report["end"][key] <= report["peak"][key]
    assert report["peak"]["allocation_bytes"] <= report["peak"]["block_bytes"]
    with contextlib.redirect_stdout(io.StringIO()):
        print_report(report)


def check(data: bytes) -> None:
    """Run one input, on a device and with settings that its length picks."""
    with Device.simulated(PROFILES[len(data) % len(PROFILES)]) as device:
        try:
            replay(device, data)
        except (TextError, WorkloadError) as error:
            assert len(str(error)) < 1000 and min(str(error)) >= " "
    assert device.simulator.violations == []
    assert device.simulator.memory_objects == 0


def main() -> None:
    """Fuzz for the number of seconds on the command line."""
    if len(sys.argv) < 2 or not sys.argv[1].isdecimal():
        raise SystemExit(__doc__)
    options = [
        f"-max_total_time={sys.argv[1]}",
        "-max_len=4096",
        "-len_control=0",
        "-timeout=20",
        "-print_final_stats=1",
    ]
    atheris.Setup([sys.argv[0], *options, *sys.argv[2:]], check, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
