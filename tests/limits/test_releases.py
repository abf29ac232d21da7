"""Programs written against a release keep working, and the files that it wrote open whole."""

import dataclasses
import gc
import inspect
import io
import json
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import pyvma
from pyvma import BufferUsage, ImageUsage
from pyvma._cli import main
from rig import public_api
from rig.examples import OPENS_A_DRIVER, launch
from rig.paths import FIXTURES, ROOT
from rig.releases import COMMITS, kept

each_release = pytest.mark.parametrize("release", COMMITS)


def blocks(name):
    """Each block of each release's manual, other than those that an earlier one had."""
    found = {}
    for release in COMMITS:
        for place, lines in kept(release, name).items():
            found.setdefault(tuple(lines), f"{release} {place}")
    return [pytest.param(lines, id=place) for lines, place in found.items()]


def narrowed(found, model):
    """`found` without the keys that `model` lacks: additions are allowed."""
    if isinstance(model, dict) and isinstance(found, dict):
        return {key: narrowed(found[key], model[key]) for key in model if key in found}
    if isinstance(model, list) and isinstance(found, list | tuple) and len(found) == len(model):
        return [narrowed(*pair) for pair in zip(found, model, strict=True)]
    return found


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@each_release
def test_every_public_name_and_signature_still_works(release):
    assert public_api.breaks(kept(release, "api.json"), public_api.listing()) == []


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, c=2, *, d=3, **more: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_changed_signature_is_noticed(changed, is_break):
    old = {"f": public_api.parameters(lambda a, b=1, *, c=2: 0), "gone": "name"}
    assert public_api.breaks(old, {"f": public_api.parameters(changed)}) == [
        *["f"] * is_break,
        "gone",
    ]


@pytest.mark.parametrize("name", ["detailed", "brief", "virtual", "virtual_brief"])
@each_release
def test_a_dump_reads_as_it_did(release, name):
    dump = pyvma.load_dump(FIXTURES / release / f"{name}.json")
    expected = kept(release, f"{name}.read.json")
    assert narrowed(dataclasses.asdict(dump), expected) == expected


@pytest.mark.parametrize(
    ("name", "shown"), [("profile", "profile"), ("every_key", "every_key.read")]
)
@each_release
def test_a_profile_gives_the_device_that_it_did(release, name, shown, capsys):
    expected = kept(release, f"{shown}.json")
    found = printed(capsys, "devices", "--simulate", FIXTURES / release / f"{name}.json")
    assert narrowed(found, expected) == expected


@each_release
def test_the_keys_of_a_profile_that_only_resources_show_still_count(release, simulate):
    allocator = simulate(FIXTURES / release / "every_key.json")
    buffer = allocator.create_buffer(16, BufferUsage.VERTEX_BUFFER).allocation
    image = allocator.create_image((4, 4), 37, ImageUsage.SAMPLED).allocation
    assert (buffer.alignment, buffer.memory_type, buffer.is_dedicated) == (512, 1, False)
    assert (image.alignment, image.memory_type) == (8192, 1)
    assert allocator.create_buffer(65536, BufferUsage.VERTEX_BUFFER).allocation.is_dedicated
    with pytest.raises(pyvma.OutOfDeviceMemoryError, match="requires dedicated"):
        allocator.create_buffer(
            1 << 20, BufferUsage.VERTEX_BUFFER, flags=pyvma.AllocationFlags.NEVER_ALLOCATE
        )


@each_release
def test_a_workload_replays_whole(release, capsys, tmp_path):
    end = tmp_path / "end.json"
    report = printed(
        capsys, "replay", FIXTURES / release / "workload.txt", "--simulate", "--dump", end
    )
    assert report.keys() >= kept(release, "workload.read.json").keys()
    left = sorted((each.size, each.kind) for each in pyvma.load_dump(end).allocations())
    assert left == [(1, "BUFFER"), (100, "IMAGE_OPTIMAL")]


def test_a_workloads_frames_and_accesses_mean_what_they_did(capsys):
    path, expected = FIXTURES / "release2" / "workload.txt", kept("release2", "workload.read.json")
    report = printed(capsys, "replay", path, "--simulate", "discrete")
    for key in ("allocations", "frees", "frames"):
        assert report[key] == expected[key]
    assert [heap["peak_block_bytes"] >= 3 << 20 for heap in report["heaps"]] == [True, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lines", blocks("manual.json"))
@pytest.mark.needs_execution
def test_an_example_of_its_manual_runs(lines, tmp_path, monkeypatch, request):
    code = "\n".join(lines)
    if OPENS_A_DRIVER.search(code):
        request.getfixturevalue("real_driver")
    if "tests/fixtures" in code:
        for folder in ("dumps", "profiles"):
            shutil.copytree(FIXTURES / folder, tmp_path / "tests" / "fixtures" / folder)
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(code, encoding="utf-8")
    names = runpy.run_path("example.py", run_name="__main__")
    for key, test in names.items():
        if key.startswith("test_") and not inspect.signature(test).parameters:
            test()
    names.clear()
    gc.collect(1)  # so that a leak is reported by the example that made it


@pytest.mark.parametrize("block", blocks("manual_commands.json"))
def test_a_command_of_its_manual_prints_what_it_showed(block, tmp_path, monkeypatch, capsys):
    command, *shown = block
    feed, _, arguments = command.partition("pyvma ")
    workload = "".join(shlex.split(feed)[2:3]).replace("\\n", "\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(workload.encode())))
    shutil.copytree(FIXTURES / "dumps", tmp_path / "tests" / "fixtures" / "dumps")
    monkeypatch.chdir(tmp_path)
    Path("cut.json").write_text('{\n  "Total', encoding="utf-8")
    assert main(shlex.split(arguments)) == shown[0].startswith("pyvma: error")
    lines = iter("".join(capsys.readouterr()).splitlines())
    assert [line for line in shown if line not in lines] == []  # in order; others may be added


def test_the_profile_in_its_manual_opens(simulate):
    device = simulate(FIXTURES / "release1" / "manual_profile.json").device
    assert [heap.size for heap in device.heaps] == [256 << 20]


@pytest.fixture(scope="module")
def programs(request, tmp_path_factory):
    """A release's examples/ folder, which is too large to keep twice."""
    release = request.param
    command = ["git", "-C", ROOT, "archive", "--format=zip", f"{COMMITS[release]}:examples"]
    archive = shutil.which("git") and subprocess.run(command, capture_output=True).stdout
    if not archive:
        pytest.skip(f"{release} is not in this checkout's history")
    folder = tmp_path_factory.mktemp(release)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder


PROGRAMS = [
    ("demo.py", "survivors kept every byte"),
    ("compute.py --validate", "The validation layer said nothing"),
    ("ring_buffer.py mobile", "which wrapped"),
    ("texture_cache.py mobile", "hits and"),
    ("defragmentation_picture.py picture.svg", "blocks before"),
]
RENDERER = (
    "render.py picture.png --frames 12 --height 90 --validate",
    "validation layer said nothing",
)


@pytest.mark.needs_execution
@pytest.mark.parametrize(
    ("programs", "command", "verdict"),
    [*((release, *one) for release in COMMITS for one in PROGRAMS), ("release2", *RENDERER)],
    indirect=["programs"],
)
def test_one_of_its_programs_runs(command, verdict, programs, monkeypatch, request):
    name, *arguments = command.split()
    if name in ("compute.py", "render.py"):
        request.getfixturevalue("real_driver")
        if not shutil.which("glslangValidator") and not os.environ.get("CI"):
            pytest.skip("glslangValidator is missing; on Debian, install glslang-tools")
    monkeypatch.chdir(programs)
    assert verdict in launch(programs / name, *arguments)
