"""What `pyvma inspect` and `pyvma diff` say about dumps."""

import json

import pytest

from pyvma._cli import main
from rig.dumps import (
    CONTROLS,
    FOLDER,
    MIB,
    block,
    document,
    fixture,
    free,
    named_everywhere,
    pool,
    save,
    used,
)

SAMPLE = FOLDER / "pyvma.json"


@pytest.fixture
def run(capsys):
    """Run a command; give its JSON, or its lines with single spaces."""

    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        out = capsys.readouterr().out
        assert all(line.isprintable() for line in out.split("\n"))
        if "--json" in arguments:
            return json.loads(out)
        return [" ".join(line.split()) for line in out.splitlines()]

    return run


@pytest.fixture
def brief(tmp_path):
    content = fixture("pyvma.json")
    del content["DefaultPools"], content["CustomPools"]
    return save(tmp_path, content, "brief.json")


@pytest.fixture
def leak(tmp_path):
    steady = used(100, "mesh")
    before = block(4096, steady, used(10, "frame"), used(300, "intro"), used(50, "menu"))
    after = block(4096, *[used(10, "frame")] * 4, steady, used(7, "frame", "IMAGE_LINEAR"))
    return (
        save(tmp_path, document(pool(before)), "before.json"),
        save(tmp_path, document(pool(after, dedicated=[used(500)])), "after.json"),
    )


def test_inspect_totals_by_name_so_that_many_small_allocations_show(run, tmp_path, brief):
    tiles = [used(30, "tile"), used(30, "tile", "IMAGE_OPTIMAL")] * 10
    content = pool(block(4096, used(200, "big"), *tiles, used(60, "")), dedicated=[used(100)])
    path = save(tmp_path, document(content))
    assert run("inspect", path, "--json", "--top", 2)["names"] == [
        {"name": "tile", "allocation_count": 20, "allocation_bytes": 600},
        {"name": "big", "allocation_count": 1, "allocation_bytes": 200},
    ]
    assert {"600 B 62.5% 20 tile", "160 B 16.7% 2 (unnamed)"} <= set(run("inspect", path))
    assert run("inspect", brief, "--json")["names"] is None
    unnamed = save(tmp_path, document(pool(block(64, used(8)))))
    assert "Largest totals by name" not in run("inspect", unnamed)


def test_inspect_shows_heaps_pools_and_the_largest_allocations(run):
    lines = run("inspect", SAMPLE)
    assert "0 216 MiB of 432 MiB budget 50.0% 5 216 MiB 9 89 MiB 26.0% DEVICE_LOCAL" in lines
    assert "Type 0 default pool 48.1% 4 208 MiB 7 84 MiB 36 MiB 25.8% 2" in lines
    assert "48 MiB IMAGE_OPTIMAL Type 0 default pool dedicated G-buffer" in lines
    assert lines[-1] == "Defragmentation could release 2 blocks at best."


def test_inspect_gives_exact_figures_as_json(run):
    report = run("inspect", SAMPLE, "--json", "--top", 2)
    assert report["total"]["allocation_bytes"] == 96 * MIB + 256
    assert [heap["budget_share"] for heap in report["heaps"]] == [0.5, 0.1]
    assert [entry["budget_share"] for entry in report["pools"]][1::2] == [0.08, 0.02]
    assert [(a["name"], a["pool"], a["block"]) for a in report["largest_allocations"]] == [
        ("G-buffer", 0, None),
        ("shadow atlas", 0, 0),
    ]


@pytest.mark.parametrize(
    ("blocks", "fragmentation", "releasable"),
    [
        ([], 0, 0),
        ([block(100), block(100)], 0, 2),
        ([block(100, used(100))], 0, 0),
        ([block(100, free(20), used(20))], 0.25, 0),
        ([block(100, used(50)), block(100, used(50))], 0, 1),
        ([block(100, used(50)), block(100, used(51))], 0, 0),
        ([block(50, used(50)), block(50, used(50)), block(200, used(1))], 0, 2),
    ],
)
def test_fragmentation_and_releasable_blocks(run, tmp_path, blocks, fragmentation, releasable):
    path = save(tmp_path, document(pool(*blocks, dedicated=[used(1000)])))
    total = run("inspect", path, "--json")["total"]
    assert (total["fragmentation"], total["releasable_blocks"]) == (fragmentation, releasable)


def test_allocations_do_not_move_between_pools(run, tmp_path):
    path = save(tmp_path, document(pool(block(100, used(1))), pool(block(100, used(1)))))
    assert run("inspect", path, "--json")["total"]["releasable_blocks"] == 0


def test_a_heap_over_its_budget_is_marked(run, tmp_path):
    lines = run("inspect", save(tmp_path, document(pool(block(150)), budget=100)))
    assert any("150 B of 100 B budget (over) 150.0%" in line for line in lines)


def test_without_a_budget_the_size_of_the_heap_stands_in(run):
    assert "1 0 B of 32 KiB heap 0.0% 0 0 B 0 0 B 0.0%" in run("inspect", FOLDER / "vma2.json")


def test_a_brief_dump_claims_nothing_that_it_does_not_hold(run, brief):
    total = run("inspect", brief, "--json")["total"]
    assert total["fragmentation"] is total["releasable_blocks"] is None
    assert "brief dump" in run("inspect", brief)[-1]
    assert run("diff", brief, SAMPLE, "--json")["names"] is None
    assert "only when both dumps are detailed" in run("diff", SAMPLE, brief)[-1]


def test_diff_lists_growth_by_name_and_kind(run, leak):
    changes = run("diff", *leak, "--json")
    assert [(e["name"], e["kind"], *e["change"].values()) for e in changes["names"]] == [
        (None, "BUFFER", 1, 500),
        ("frame", "BUFFER", 3, 30),
        ("frame", "IMAGE_LINEAR", 1, 7),
        ("menu", "BUFFER", -1, -50),
        ("intro", "BUFFER", -1, -300),
    ]
    assert [(e["kind"], e["change"]["allocation_bytes"]) for e in changes["kinds"]] == [
        ("BUFFER", 180),
        ("IMAGE_LINEAR", 7),
    ]
    assert changes["total"]["change"]["block_bytes"] == 500


def test_diff_puts_the_largest_change_first_and_counts_the_rest(run, leak):
    lines = run("diff", *leak, "--top", 1)
    assert lines[0] == "Allocations: +3 (+187 B)"
    assert lines[lines.index("Grew") + 2 :][:2] == [
        "+500 B 0 B 500 B +1 0 1 BUFFER (unnamed)",
        "and 2 more names (+37 B); --top lists more",
    ]
    assert lines[lines.index("Shrank") + 2] == "-300 B 300 B 0 B -1 1 0 BUFFER intro"
    assert [e["name"] for e in run("diff", *leak, "--top", 1, "--json")["names"]] == [None, "intro"]


def test_diff_of_a_dump_with_itself_finds_nothing(run):
    assert run("diff", SAMPLE, SAMPLE)[-1] == "No name or kind changed in count or size."


def test_names_never_reach_the_terminal_as_control_codes(run, tmp_path):
    path = save(tmp_path, named_everywhere(CONTROLS))
    for command in (("inspect", path), ("diff", SAMPLE, path)):
        assert any(r"a\x00\x1b[31m" in line for line in run(*command))
    assert run("inspect", path, "--json")["largest_allocations"][0]["name"] == CONTROLS
