"""One seeded C program, linked with VMA and with us, prints the same."""

import json
import re
from collections import Counter

import pytest

from pyvma.dump import parse_dump
from rig.c_programs import LOADED, PROGRAMS, SHIM, STRICT, VALGRIND

PRESETS = ["discrete", "discrete-small-bar", "integrated", "mobile"]


@pytest.fixture(scope="module")
def programs(toolchain):
    """Ours, and VMA's. Both are one object file."""
    build = toolchain.build
    program = build("differential.o", "-c", *LOADED, *STRICT, PROGRAMS / "differential.c")
    vma = ("-DNDEBUG", "-DVMA_IMPLEMENTATION", "-x", "c++", toolchain.header)
    return (
        build("differential-ours", program, *LOADED, SHIM, *toolchain.shared),
        build("differential-vma", program, *LOADED, *vma, compiler="g++"),
    )


def comparable(line):
    """A dump is compared by its sections and its allocations, wherever those lie."""
    kind, _, text = line.partition(" ")
    if not kind.endswith("dump"):
        return line
    labels = [(one.size, one.name, one.custom_data) for one in parse_dump(text).allocations()]
    assert labels
    return list(json.loads(text)), Counter(labels)


def compare(toolchain, programs, gpu, seed, steps):
    ours, theirs = (toolchain.run(one, gpu, seed, steps)[0] for one in programs)
    assert len(ours) == len(theirs) > 2 * steps
    for mine, other in zip(ours, theirs, strict=True):
        # The one choice that differs: we take special memory only where nothing else will do.
        if not (other.endswith(" special") and re.fullmatch(r"choice by properties: 0 \d+", mine)):
            assert comparable(mine) == comparable(other)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("preset", PRESETS)
def test_it_agrees_on_the_presets(toolchain, programs, preset, seed):
    compare(toolchain, programs, preset, seed, 600)


def test_it_agrees_on_real_gpus_memory(toolchain, programs, shared_data):
    paths = sorted((shared_data / "devices").glob("*.json"))
    assert paths
    for seed, path in enumerate(paths):
        compare(toolchain, programs, path.read_text(), seed, 300)


@pytest.mark.parametrize("seed", [4, 5])
def test_it_agrees_on_the_real_driver(toolchain, programs, real_driver, seed):
    compare(toolchain, programs, "real", seed, 600)


def test_it_is_clean_under_valgrind(toolchain, programs):
    lines, _ = toolchain.run(programs[0], "mobile", 6, 150, under=VALGRIND)
    assert lines[-1] == "left: 0"


def test_the_dump_has_each_resources_kind_and_usage(toolchain, programs):
    lines, _ = toolchain.run(programs[0], "discrete", 7, 600)
    (text,) = (line.removeprefix("dump ") for line in lines if line.startswith("dump "))
    sorts = {(one.kind, one.usage) for one in parse_dump(text).allocations()}
    assert {("BUFFER", 0x10), ("IMAGE_OPTIMAL", 0x4), ("UNKNOWN", 0)} <= sorts
