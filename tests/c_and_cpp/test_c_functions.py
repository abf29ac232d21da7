"""Each function of the header exists and is called, and misuse is refused and logged."""

import json
import re

import pytest

from rig.c_programs import EVERYTHING, PROGRAMS, SHIM, STRICT, VALGRIND, run


def profile(*extensions, **more):
    types = [{"heap": 0, "flags": 1}, {"heap": 1, "flags": 14}]
    heaps = [{"size": 2 << 30, "flags": 1}, {"size": 2 << 30, "flags": 0}]
    return json.dumps({"heaps": heaps, "types": types, "extensions": extensions, **more})


OLD = ["VK_KHR_get_memory_requirements2", "VK_KHR_dedicated_allocation", "VK_KHR_bind_memory2"]
STALE = "no longer exists, or belongs to another"
NULL = "a required pointer or handle is null"

# Each case of cases.c: its GPU, and a pattern for each line that it logs.
CASES = {
    "allocator_flags_reach_the_driver": ("discrete", []),
    "vulkan_1_0_uses_the_extensions_that_are_flagged": (
        profile(*OLD, api_version="1.0"),
        ["vmaBindBufferMemory: .* needs VK_KHR_bind_memory2"],
    ),
    "memory_is_exported_by_type_by_pool_and_by_call": ("discrete", []),
    "a_win32_handle_is_fetched_once_and_duplicated": (
        profile("VK_KHR_external_memory_win32"),
        ["vmaGetMemoryWin32Handle: .* cannot be exported"],
    ),
    "handles_and_strings_come_from_the_host_callbacks": ("discrete", []),
    "copies_and_flushes_need_no_map_and_ranges_are_clamped": ("mobile", []),
    "a_name_keeps_its_bytes_and_its_address": ("discrete", []),
    "a_pass_can_be_cut_short_and_can_destroy": ("discrete", []),
    "a_first_block_has_room_and_custom_pools_leave_other_blocks_alone": ("discrete", []),
    "the_driver_says_when_a_heap_is_full": ("real", []),
    "a_pool_imports_for_each_dedicated_allocation": ("discrete", []),
    "dedicated_memory_is_unmapped_with_its_last_map": ("mobile", []),
    "callbacks_may_ask_things_of_the_allocator": ("discrete", []),
    "the_moves_may_be_sorted": ("discrete", ["vmaEndDefragmentationPass: pMoves are not those"]),
    "threads_share_an_allocator": ("discrete", []),
    "stale_and_foreign_handles": (
        "discrete",
        [
            f"vmaFreeMemory: .*{STALE}",
            f"vmaMapMemory: .*{STALE}",
            f"vmaGetAllocationInfo: .*{STALE}",
            f"vmaFreeMemory: .*{STALE}",
            r"vmaDestroyPool: .* still has 1 allocation\(s\)",
            f"vmaAllocateMemory: this pool {STALE}",
        ],
    ),
    "null_pointers": (
        "discrete",
        [
            "vmaCreateAllocator: no Vulkan functions",
            "vmaCreateBuffer: the allocator is null",
            *[f"vmaCreateBuffer: {NULL}"] * 3,
            f"vmaFlushAllocation: {NULL}",
            f"vmaBeginDefragmentationPass: {NULL}",
            "vmaVirtualAllocate: the virtual block is null",
            f"vmaGetHeapBudgets: {NULL}",
        ],
    ),
    "wrong_maps_and_ranges": (
        "discrete",
        [
            "vmaMapMemory: .* HOST_ACCESS_SEQUENTIAL_WRITE",
            "vmaMapMemory: .* not host-visible",
            "vmaUnmapMemory: .* unmapped more often",
            "vmaCopyMemoryToAllocation: 2 bytes at offset 4095",
            "vmaCopyAllocationToMemory: the size exceeds",
            "vmaCopyMemoryToAllocation: .* not host-visible",
            "vmaCreateAliasingBuffer: 8192 bytes at offset 0 do not fit",
            "vmaBindBufferMemory: offset 4096 is beyond",
        ],
    ),
    "wrong_passes": (
        "discrete",
        [
            "vmaBeginDefragmentation: give at most one",
            "vmaBeginDefragmentationPass: a pass is still open",
            "vmaFreeMemory: a move's destination cannot be freed",
            "vmaEndDefragmentationPass: moveCount is not",
            "vmaEndDefragmentationPass: a move's operation is unknown",
            "vmaEndDefragmentation: a pass was open",
        ],
    ),
    "leaks": (
        "discrete",
        [
            f"vmaVirtualFree: .*{STALE}",
            r"vmaDestroyVirtualBlock: 1 allocation\(s\) were never freed",
            r'vmaDestroyAllocator: allocation "terrain\\u\{1b\}\[2J" was never freed: 4096 bytes',
        ],
    ),
}


@pytest.fixture(scope="module")
def programs(toolchain):
    """Both programs, over one vma_rs.c that counts its calls."""
    shim = toolchain.build("counted.o", "-c", "--coverage", *EVERYTHING, *STRICT, SHIM)
    volk = toolchain.build("volk.o", "-c", *EVERYTHING[:4], "/usr/include/volk.c")
    windows = toolchain.build("windows.o", "-c", *STRICT, PROGRAMS / "win32" / "windows.c")
    rest = (*EVERYTHING, *STRICT, shim, volk, windows, "-lgcov", *toolchain.shared)
    return {
        name: toolchain.build(name, PROGRAMS / f"{name}.c", *rest)
        for name in ("cases", "differential")
    }


@pytest.mark.parametrize("case", [case for case in CASES if CASES[case][0] != "real"])
def test_case(toolchain, programs, case):
    gpu, patterns = CASES[case]
    _, log = toolchain.run(programs["cases"], gpu, case)
    assert len(log) == len(patterns), log
    for line, pattern in zip(log, patterns, strict=True):
        assert re.match(pattern, line)


@pytest.mark.needs_kernel
@pytest.mark.parametrize("case", [case for case in CASES if CASES[case][0] == "real"])
def test_case_on_the_real_driver(toolchain, programs, case, real_driver):
    test_case(toolchain, programs, case)


def test_every_case_in_the_program_is_run():
    assert set(re.findall(r"CASE\((\w+_\w+|leaks)\)", (PROGRAMS / "cases.c").read_text())) == {
        *CASES
    }


@pytest.mark.parametrize("case", ["stale_and_foreign_handles", "wrong_passes", "leaks"])
def test_misuse_touches_no_wrong_memory(toolchain, programs, case):
    assert toolchain.run(programs["cases"], "discrete", case, under=VALGRIND)[1]


def test_every_function_of_the_header_is_defined_and_called(toolchain, programs):
    header = toolchain.header.read_text(encoding="utf-8")
    declared = set(re.findall(r"VMA_CALL_POST\s+(vma\w+)\s*\(", header))
    assert len(declared) >= 72
    (toolchain.folder / "counted.gcda").unlink(missing_ok=True)
    toolchain.run(programs["differential"], "discrete", 1, 600)
    for case, (gpu, patterns) in CASES.items():
        # Being refused is not enough.
        if gpu != "real" and len(patterns) <= 1:
            toolchain.run(programs["cases"], gpu, case)
    report = run("gcov", "--json-format", "--stdout", "counted.o", cwd=toolchain.folder).stdout
    functions = [one for file in json.loads(report)["files"] for one in file["functions"]]
    calls = {one["name"]: one["execution_count"] for one in functions if one["name"][:3] == "vma"}
    assert declared - set(calls) == set()
    assert [name for name, count in calls.items() if count == 0] == []
