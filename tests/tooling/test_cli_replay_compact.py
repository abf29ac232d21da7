"""`pyvma replay --compact`: the same workload with and without compaction."""

import json
import os
import re

import pytest

import pyvma
from pyvma._cli import main
from pyvma._text import format_bytes
from rig.scenarios import KIB, MIB

SIZE, COUNT, FRAMES = 256 * KIB, 128, 60


def thinned(access="d", frames=FRAMES):
    """Three of every four requests are freed, and then only frames pass."""
    lines = [f"a {n} {SIZE} 4096 {'bi'[n % 8 // 4]} {access}" for n in range(COUNT)]
    lines += [f"f {n}" for n in range(COUNT) if n % 4]
    return "\n".join(lines + ["n"] * frames)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        (tmp_path / "work.txt").write_text(text)
        return main(["replay", "work.txt", *options]), *capsys.readouterr()

    return run


@pytest.fixture
def report(run):
    def report(text, *options):
        status, out, err = run(text, "--compact", "--json", *options)
        assert (status, err) == (0, "")
        return json.loads(out)

    return report


def waste(outcome):
    return outcome["by_frame"]["block_bytes"] / outcome["by_frame"]["allocation_bytes"]


@pytest.mark.parametrize("device", [[], ["discrete"], ["mobile"]], ids=str)
def test_it_shows_the_memory_won_and_what_that_cost(report, device):
    found = report(thinned(), "--simulate", *device)
    without, with_ = found["compaction"]["without"], found["compaction"]["with"]
    live = COUNT // 4 * SIZE
    assert waste(without) >= 4 and waste(with_) < 2
    assert {it["by_frame"]["allocation_bytes"] for it in (without, with_)} == {FRAMES * live}
    assert (without["allocations_moved"], without["bytes_moved"]) == (0, 0)
    assert with_["bytes_moved"] == with_["allocations_moved"] * SIZE > 0
    assert with_["driver_calls"]["vkFreeMemory"] > without["driver_calls"]["vkFreeMemory"]
    assert (found["peak"], found["driver_calls"]) == (with_["peak"], with_["driver_calls"])
    assert found["end"]["block_bytes"] < 1.5 * live


def test_a_real_device_gives_the_same_figures_each_time(report, real_driver):
    first, second = (report(thinned())["compaction"] for _ in range(2))
    assert first == second and waste(first["with"]) < 2 < waste(first["without"])


def test_by_frame_adds_up_the_end_of_each_frame(report):
    # With blocks of 1 MiB these are dedicated, so every figure is known exactly.
    text = f"a 1 {3 * MIB} 1 b\nn\na 2 {5 * MIB} 1 i\na 3 {9 * MIB} 1 b\nf 3\nn\nf 1"
    for outcome in report(text, "--simulate", "--block-size=1MiB")["compaction"].values():
        assert outcome["by_frame"] == {"allocation_bytes": 11 * MIB, "block_bytes": 11 * MIB}
        assert outcome["peak"]["block_bytes"] == 17 * MIB
        assert outcome["driver_calls"] == {"vkAllocateMemory": 3, "vkFreeMemory": 2}


@pytest.mark.parametrize("access", "ur")
def test_what_the_host_uses_stays(report, access):
    outcome = report(thinned(access), "--simulate")["compaction"]["with"]
    assert outcome["allocations_moved"] == 0 and waste(outcome) >= 4


def test_what_a_move_leaves_is_held_for_two_frames_in_flight(report):
    def held(frames):
        found = report(thinned(frames=frames), "--simulate")
        return found["compaction"]["with"]["allocations_moved"], found["driver_calls"]

    first = next(frames for frames in range(1, FRAMES) if held(frames)[0])
    frees = [held(first + later)[1]["vkFreeMemory"] for later in range(4)]
    assert frees[0] == frees[1] == frees[2] < frees[3]


def test_the_table_shows_the_same_figures(run, report):
    both = report(thinned(), "--simulate")["compaction"].values()
    out = run(thinned(), "--simulate", "--compact")[1]
    rows = [re.split(r"\s{2,}", line.strip()) for line in out.splitlines()[-7:]]
    assert rows == [
        ["Without", "With"],
        ["Reserved / live by frame", *(f"{waste(it):.3f}" for it in both)],
        ["Peak reserved", *(format_bytes(it["peak"]["block_bytes"]) for it in both)],
        *(
            [f"{name} calls", *(str(it["driver_calls"][name]) for it in both)]
            for name in ("vkAllocateMemory", "vkFreeMemory")
        ),
        ["Moves", *(str(it["allocations_moved"]) for it in both)],
        ["Bytes moved", *(format_bytes(it["bytes_moved"]) for it in both)],
    ]


def test_the_dump_is_of_the_compacted_run_and_the_chart_has_both(report, tmp_path):
    found = report(thinned(), "--simulate", "--dump=out.json", "--chart=out.svg")
    dump = pyvma.load_dump("out.json")
    assert dump.statistics.block_bytes == found["end"]["block_bytes"]
    assert sorted(int(item.name) for item in dump.allocations()) == list(range(0, COUNT, 4))
    assert "Reserved without compaction" in (tmp_path / "out.svg").read_text()


def test_alignments_reach_the_allocator(report):
    report("a 1 10 1 b\na 2 100 65536 i\nn", "--simulate", "--dump=out.json")
    first, second = sorted(pyvma.load_dump("out.json").allocations(), key=lambda item: item.name)
    assert (first.size, second.size) == (10, 100)
    assert second.offset > 0 and second.offset % 65536 == 0


def test_frames_that_end_with_nothing_live_have_no_ratio(run):
    status, out, _ = run("n\na 1 8 1 b\nf 1\nn", "--simulate", "--compact")
    assert status == 0 and re.search(r"by frame +- +-\n", out)


@pytest.mark.parametrize(
    ("text", "options", "status", "cause"),
    [
        (thinned(frames=0), [], 1, "work.txt: no frames, .* set allocator.frame_index"),
        ("a 1 8 1 b\nn\nf 2", [], 1, "work.txt: line 3: ID 2 is not live"),
        (f"n\na 1 {2**64 - 1} 1 b", [], 1, "work.txt: line 2: "),
        (thinned(), ["--defragment"], 2, "not allowed with"),
    ],
    ids=["no frames", "a bad line", "too large", "with --defragment"],
)
def test_a_mistake_gets_one_line_and_nothing_is_written(run, text, options, status, cause):
    found, out, err = run(text, "--simulate", "--compact", "--dump=out.json", *options)
    assert (found, out, err.count("\n"), os.listdir()) == (status, "", 1, ["work.txt"])
    assert re.search(cause, err)


def test_the_shortest_form_of_chart_still_means_that(run):
    assert run(thinned(), "--simulate", "--c", "out.svg")[0] == 0
    assert os.path.exists("out.svg")


def test_a_recorded_game_gains(report, shared_data):
    text = (shared_data / "renderers" / "supertuxkart-vulkan.txt").read_text()
    found = report(text, "--simulate")["compaction"]
    assert waste(found["with"]) < min(1.2, waste(found["without"]))
