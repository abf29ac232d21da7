"""`pyvma replay`: the workload format, the figures, and what happens when things go wrong."""

import io
import itertools
import json
import os
import pickle
import re
import subprocess
import sys

import pytest

import pyvma
from pyvma._cli import main, progress, replay
from rig.dumps import FOLDER
from rig.scenarios import MIB

SMALL = "a 0 1000 256 b\na 1 4096 4096 i\nf 0\na 0 24 8 b\n"
# With blocks of 1 MiB the first three are dedicated, so every figure is known exactly.
DEDICATED = f"a 1 {3 * MIB} 1 b\na 2 {5 * MIB} 1 i\nf 1\na 3 {2 * MIB} 1 b\nf 2\n"
FRAGMENTED = "".join(
    [f"a {n} 65536 256 b\n" for n in range(200)] + [f"f {n}\n" for n in range(200) if n % 4]
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Replays text or bytes from work.txt, giving the status, the output and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(content, *options):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "work.txt").write_bytes(data)
        return main(["replay", "work.txt", *options]), *capsys.readouterr()

    return run


@pytest.fixture
def report(run):
    def report(content, *options):
        status, out, err = run(content, "--json", *options)
        assert (status, err) == (0, "")
        return json.loads(out)

    return report


def amounts(allocations, live, blocks, reserved):
    return {
        "allocation_count": allocations,
        "allocation_bytes": live,
        "block_count": blocks,
        "block_bytes": reserved,
    }


def test_json_has_exact_peaks_and_driver_calls(report):
    assert report(DEDICATED, "--simulate", "integrated", "--block-size", "1MiB") == {
        "version": 1,
        "device": "Simulated integrated GPU",
        "is_simulated": True,
        "allocations": 3,
        "frees": 2,
        "peak": amounts(2, 8 * MIB, 2, 8 * MIB),
        "end": amounts(1, 2 * MIB, 1, 2 * MIB),
        "heaps": [{"index": 0, "size": 8 << 30, "peak_block_bytes": 8 * MIB}],
        "driver_calls": {"vkAllocateMemory": 3, "vkFreeMemory": 2},
        "defragmentation": None,
        "frames": 0,
        "over_time": {"allocation_bytes": (3 + 8 + 5 + 7 + 2) * MIB, "block_bytes": 25 * MIB},
    }


def test_the_table_shows_the_same_figures(run):
    _, out, _ = run(DEDICATED, "--simulate", "--block-size", "1m")
    assert re.search(r"Peak +2 +8 MiB +2 +8 MiB\n +At the end +1 +2 MiB +1 +2 MiB", out)
    assert "Driver calls: 3 vkAllocateMemory, 2 vkFreeMemory" in out


def test_the_real_device_is_the_default(report, real_driver):
    found = report(DEDICATED, "--block-size", "1MiB")
    assert (found["device"], found["is_simulated"]) == (pyvma.Device.available()[0], False)
    assert found["peak"] == amounts(2, 8 * MIB, 2, 8 * MIB)
    assert report(DEDICATED, "--block-size", "1MiB", "--device", found["device"][1:]) == found


def test_without_a_driver_it_fails_and_suggests_simulating():
    done = subprocess.run(
        [sys.executable, "-m", "pyvma", "replay", "-"],
        input=SMALL,
        capture_output=True,
        text=True,
        env=os.environ | {"VK_ICD_FILENAMES": "absent.json", "VK_DRIVER_FILES": "absent.json"},
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert re.fullmatch(r"pyvma: error: .*--simulate.*\n", done.stderr)


def test_every_shared_trace_replays_to_its_own_peak(report, shared_data):
    traces = sorted((shared_data / "traces").glob("*.txt"))
    assert traces
    for trace in traces:
        sizes, live, peak = {}, 0, 0
        for action, key, *rest in map(str.split, trace.read_text().splitlines()):
            live += sizes.setdefault(key, int(rest[0])) if action == "a" else -sizes.pop(key)
            peak = max(peak, live)
        found = report(trace.read_bytes(), "--simulate")
        assert found["peak"]["allocation_bytes"] == peak <= found["peak"]["block_bytes"]
        assert found["end"]["allocation_bytes"] == live


def test_the_smaller_recordings_replay_to_their_own_sums(report, shared_data):
    for name in ("chromium-vulkan", "glmark2-zink", "pygfx-wgpu"):
        text = (shared_data / "renderers" / f"{name}.txt").read_text()
        sizes, sums = {}, []
        for action, key, *rest in (line.split() for line in text.splitlines() if line != "n"):
            sums.append(sizes.setdefault(key, int(rest[0])) if action == "a" else -sizes.pop(key))
        found = report(text, "--simulate")
        assert found["over_time"]["allocation_bytes"] == sum(itertools.accumulate(sums))
        assert found["frames"] == text.splitlines().count("n")


def test_reserved_over_time_is_the_sum_of_what_each_operation_leaves(report, run):
    lines = ["a 0 1000 1 b", f"a 1 {3 * MIB} 1 i", "n", "f 1", "a 2 70000 1 b u", "n", "f 0"]
    stops = [n for n, line in enumerate(lines, 1) if line != "n"]
    ends = [report("\n".join(lines[:stop]), "--simulate")["end"] for stop in stops]
    live, reserved = (sum(end[key] for end in ends) for key in ("allocation_bytes", "block_bytes"))
    found = report("\n".join(lines), "--simulate")
    assert found["over_time"] == {"allocation_bytes": live, "block_bytes": reserved}
    out = run("\n".join(lines), "--simulate")[1]
    assert f"over time: {reserved / live:.3f}\n" in out and "2 frees, 2 frames\n" in out


@pytest.mark.parametrize("device", [[], ["discrete"], ["discrete-small-bar"], ["mobile"]], ids=str)
def test_access_chooses_the_memory_type(report, device):
    text = "a 0 8 1 b\na 1 8 1 b d\na 2 8 1 b u\na 3 8 1 b r"
    report(text, "--dump=out.json", "--simulate", *device)
    pools = pyvma.load_dump("out.json").pools
    types = {int(item.name): pool.memory_type for pool in pools for item in pool.allocations()}
    assert types == {0: 0, 1: 0, 2: 1, 3: 2}


def test_the_policy_trades_memory_for_driver_calls(report):
    text = "".join(f"a {n} {MIB // 4} 256 b\n" for n in range(160))
    tight, quick = (report(text, "--simulate", "--policy", p) for p in ("memory", "fewest_calls"))
    assert report(text, "--simulate") == tight
    assert tight["over_time"]["block_bytes"] < quick["over_time"]["block_bytes"]
    assert tight["driver_calls"]["vkAllocateMemory"] > quick["driver_calls"]["vkAllocateMemory"]


def test_a_frame_line_advances_the_allocators_frame(report, monkeypatch):
    frames, leave = [], replay.Replayer.__exit__

    def note_frame(self, *outcome):
        frames.append(self._allocator.frame_index)
        leave(self, *outcome)

    monkeypatch.setattr(replay.Replayer, "__exit__", note_frame)
    assert report("n\na 0 8 1 b\nn # two\nn", "--simulate")["frames"] == 3
    assert frames == [3]


class Trap:
    """Makes a folder if it is ever unpickled."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("content", "sort"),
    [
        ("Vulkan Memory Allocator,Calls recording\r\n1,8\r\n", "a VMA 2 recording"),
        ("Vulkan Memory Allocator,Calls recording\n".encode("utf-16"), "a VMA 2 recording"),
        ("id,lower,upper,size\n0,0,3,64\n", "a CSV table of lifetimes"),
        ('\ufeff"Size";"Start";"End"\n64;0;3\n', "a CSV table of lifetimes"),
        (pickle.dumps({"segments": [Trap()], "device_traces": []}), "a PyTorch memory snapshot"),
        ('{"segments": [], "device_traces": []}', "a PyTorch memory snapshot"),
        (pickle.dumps(Trap(), 2), "a Python pickle"),
        ((FOLDER / "pyvma.json").read_bytes(), "a dump"),
        ((FOLDER / "vma2.json").read_bytes(), "a dump"),
        ('{"heaps": []}', "a description of a GPU"),
    ],
    ids=lambda value: value if str(value).startswith("a ") else "",
)
def test_a_file_of_another_sort_is_named_and_never_loaded(run, content, sort):
    status, out, err = run(content, "--simulate")
    assert (status, out, os.listdir()) == (1, "", ["work.txt"])
    assert re.fullmatch(f"pyvma: error: work.txt: this is {sort}, not a workload: .*\n", err)


def test_a_comment_does_not_make_a_workload_another_sort_of_file(run):
    assert run("# VULKANINFO id,lower,upper,size\n" + SMALL, "--simulate")[0] == 0


def test_out_of_memory_names_the_line_and_a_remedy_that_works(run, report):
    five_gib = "".join(f"a {n} {1 << 30} 1 b\n" for n in range(5))
    status, out, err = run(five_gib, "--simulate", "mobile")
    assert (status, out) == (1, "")
    assert re.fullmatch(
        r"pyvma: error: work.txt: line 5: out of .*4 GiB live; --simulate .*\n", err
    )
    assert report(five_gib, "--simulate")["peak"]["allocation_bytes"] == 5 << 30


def test_spilling_into_a_second_heap_is_shown(run):
    _, out, _ = run("".join(f"a {n} {1 << 30} 1 b\n" for n in range(9)), "--simulate", "discrete")
    assert "Peak reserved by heap: 8 GiB in heap 0, 1 GiB in heap 1" in out


@pytest.mark.parametrize("algorithm", [None, "fast", "balanced", "full", "extensive"])
def test_defragmenting_releases_blocks_and_the_dump_shows_the_result(report, algorithm):
    options = ["--simulate", "--block-size=1MiB", "--dump=out.json", "--defragment"]
    found = report(FRAGMENTED, *options, *filter(None, [algorithm]))
    result, dump = found["defragmentation"], pyvma.load_dump("out.json")
    assert result["algorithm"] == (algorithm or "balanced")
    assert result["before"] == found["end"]
    assert result["after"]["block_bytes"] < result["before"]["block_bytes"] / 2
    assert result["bytes_moved"] >= 65536 * result["allocations_moved"] > 0
    assert result["after"] == {key: getattr(dump.statistics, key) for key in result["after"]}
    assert sorted(int(item.name) for item in dump.allocations()) == list(range(0, 200, 4))


def test_the_table_shows_before_and_after_defragmenting(run):
    _, out, _ = run(FRAGMENTED, "--simulate", "--block-size=1MiB", "--defragment")
    before, after = re.findall(r"(?:At the end|Defragmented) +50 +3.12 MiB +(\d+)", out)
    assert int(before) >= 13 and int(after) <= 6


def test_sizes_alignments_and_kinds_reach_the_allocator(report):
    report("a 7 10 1 b\na 8 100 65536 i\n", "--simulate", "--dump", "out.json")
    buffer, image = sorted(pyvma.load_dump("out.json").allocations(), key=lambda item: item.name)
    assert (buffer.size, buffer.kind, image.size, image.kind) == (
        10,
        "BUFFER",
        100,
        "IMAGE_OPTIMAL",
    )
    assert image.offset > 0 and image.offset % 65536 == 0


def test_a_note_says_when_nothing_is_left_to_defragment(run):
    status, _, err = run("a 0 1 1 b\nf 0\n", "--simulate", "--defragment")
    assert status == 0 and "frees everything" in err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_comments_spacing_and_encodings_change_nothing(report, monkeypatch, capsys, encoding):
    untidy = "# scène\r\n\r\n  " + SMALL.replace(" ", "\t ").replace("\n", " # f 1\r\n").rstrip()
    expected = report(SMALL, "--simulate")
    assert expected["end"]["allocation_bytes"] == 4120
    assert report(untidy.encode(encoding), "--simulate") == expected
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(untidy.encode(encoding))))
    assert main(["replay", "-", "--simulate", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("f 2", "ID 2 is not live"),
        ("a 1 8 8 b", "ID 1 is still live from line 2"),
        ("a 2 0 8 b", "SIZE must be at least 1"),
        ("a 2 8 12 b", "ALIGNMENT must be a power of two, not 12"),
        ("a 2 8 0 b", "ALIGNMENT must be a power of two, not 0"),
        ("a 2 8 8 \x1b", r"KIND must be b (buffer) or i (image), not '\x1b'"),
        ("a 2 8", "expected 'a ID SIZE ALIGNMENT KIND [ACCESS]', found 'a 2 8'"),
        ("f 1 1", "expected 'f ID', found 'f 1 1'"),
        ("a,2,8,8,b", "expected 'a ID SIZE ALIGNMENT KIND [ACCESS]' or 'f ID' or 'n', found 'a,2"),
        ("a 2 8 8 b w", "ACCESS must be d (device), u (upload) or r (readback), not 'w'"),
        ("a 2 8 8 b d d", "expected 'a ID SIZE ALIGNMENT KIND [ACCESS]', found 'a 2 8 8 b d d'"),
        ("n 2", "expected 'n', found 'n 2'"),
        *((f"a 2 {size} 8 b", "SIZE must be a whole") for size in ["-8", "1,024", "1_0", "\u0663"]),
        (f"a 2 {2**64} 8 b", "SIZE must be below 2^64"),
        pytest.param(f"f {'9' * 5000}", "ID must be below 2^64", id="thousands of digits"),
        (f"a 2 {2**64 - 1} 8 b", "out of device memory"),
    ],
)
def test_a_bad_line_is_named_with_its_cause_and_nothing_is_written(run, line, cause):
    status, out, err = run(f"# one\na 1 8 8 b\n\n{line}\n", "--simulate", "--dump", "out.json")
    assert (status, out, os.listdir()) == (1, "", ["work.txt"])
    assert err.startswith(f"pyvma: error: work.txt: line 4: {cause}")
    assert err.count("\n") == 1 and len(err) < 500


@pytest.mark.parametrize(
    ("content", "options", "status", "cause"),
    [
        ("# nothing\n", [], 1, "work.txt: no operations"),
        ("n\nn\n", [], 1, "work.txt: no operations"),
        (SMALL, ["--chart", "out.pdf"], 1, "end its name in .svg or .png"),
        (SMALL, ["--chart", "out.svg", "--dump", "./out.svg"], 1, "both name out.svg"),
        (b"\x1f\x8b\x08", [], 1, "work.txt: compressed with gzip"),
        (SMALL, ["--dump", "./work.txt"], 1, "work.txt is an input"),
        (SMALL, ["--dump", "absent/out.json"], 1, "cannot write"),
        (SMALL, ["--simulate", "phone"], 1, "neither a file nor a preset"),
        (SMALL, ["--simulate", "work.txt"], 1, "work.txt: invalid device profile"),
        (SMALL, ["--device", "x"], 2, "not allowed with"),
        (SMALL, ["--defragment", "slow"], 2, "invalid choice"),
        *((SMALL, ["--block-size", size], 2, "a size like") for size in ["0", "64MB", "1.5g"]),
    ],
)
def test_other_mistakes_get_one_line(run, content, options, status, cause):
    found, out, err = run(content, "--simulate", *options)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert cause in err


def test_a_file_that_an_option_swallowed_is_explained(capsys):
    assert main(["replay", "--simulate", "work.txt"]) == 2
    assert "FILE is required, and goes before the options" in capsys.readouterr().err


def test_the_size_limit_holds_for_files_and_standard_input(run, monkeypatch, capsys):
    monkeypatch.setattr(replay, "MAX_BYTES", 16)
    assert "work.txt: larger than the limit of 16 B" in run(SMALL, "--simulate")[2]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SMALL.encode())))
    assert main(["replay", "-", "--simulate"]) == 1
    assert "standard input: larger than the limit of 16 B" in capsys.readouterr().err


def test_an_error_of_the_allocator_is_one_line(run, monkeypatch):
    def lose_device(*_, **__):
        raise pyvma.VulkanError("the device was lost", -4)

    monkeypatch.setattr(replay, "Replayer", lose_device)
    assert run(SMALL, "--simulate") == (1, "", "pyvma: error: the device was lost\n")


@pytest.mark.parametrize(("is_terminal", "step"), [(True, 0.4), (True, 0.01), (False, 0.4)])
def test_a_progress_bar_shows_only_on_a_terminal_in_a_long_run(run, monkeypatch, is_terminal, step):
    monkeypatch.setattr(progress, "monotonic", itertools.count(0, step).__next__)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    drawn = r"\rReplaying  60% \[#+-+\]\rReplaying  80% \[#+-+\]\r +\r"
    assert re.fullmatch(drawn if is_terminal and step > 0.1 else "", run(SMALL, "--simulate")[2])
