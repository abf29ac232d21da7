"""The ways to build a program with vma_rs.c, and the macros that configure it."""

import json
import re

import pytest

import pyvma
from rig.c_programs import CRATE, LOADED, PROGRAMS, SHIM, STRICT, run
from rig.paths import ROOT

HELLO = PROGRAMS / "hello.c"
NOT_CHECKED = -8  # VK_ERROR_FEATURE_NOT_PRESENT
MIB = 1 << 20
PLAIN = {"offset": 256, "first_byte": 0, "blocks": 1, "bytes": 4 * MIB, "margins": NOT_CHECKED}
SUPPLIED = (*LOADED, "-DVMA_DYNAMIC_VULKAN_FUNCTIONS=0")


def hello(toolchain, program, *arguments):
    (line,), log = toolchain.run(program, *arguments)
    return json.loads(line), log


def build(toolchain, *options, compiler="gcc"):
    return toolchain.build(
        "hello", *STRICT, HELLO, SHIM, *options, *toolchain.shared, compiler=compiler
    )


@pytest.mark.parametrize("language", [("gcc", "-std=c99"), ("g++", "-std=c++11")])
@pytest.mark.parametrize(
    "functions", [("-l:libvulkan.so.1",), LOADED, SUPPLIED], ids=["linked", "loaded", "supplied"]
)
def test_vulkans_functions_come_from_where_the_macros_say(
    toolchain, real_driver, language, functions
):
    program = build(toolchain, language[1], *functions, compiler=language[0])
    report, log = hello(toolchain, program, "real")
    assert (report["offset"], report["blocks"], log) == (256, 1, [])


@pytest.mark.parametrize(
    ("macros", "changes"),
    [
        ("VMA_VULKAN_VERSION=1000000 VMA_STATS_STRING_ENABLED=0 VMA_EXTERNAL_MEMORY=0", {}),
        ("VMA_DEDICATED_ALLOCATION=0 VMA_BIND_MEMORY2=0 VMA_VULKAN_VERSION=1000000", {}),
        ("VMA_DEBUG_MARGIN=16", {"offset": 512}),
        ("VMA_DEBUG_MARGIN=16 VMA_DEBUG_DETECT_CORRUPTION=1", {"offset": 512, "margins": 0}),
        ("VMA_DEBUG_INITIALIZE_ALLOCATIONS=1", {"first_byte": 0xDC}),
        ("VMA_MIN_ALIGNMENT=4096", {"offset": 4096}),
        ("VMA_DEBUG_ALWAYS_DEDICATED_MEMORY=1", {"offset": 0, "blocks": 2, "bytes": 512}),
        ("VMA_DEFAULT_LARGE_HEAP_BLOCK_SIZE=67108864", {"bytes": 8 * MIB}),
        ("VMA_RS_FEWEST_CALLS=1", {"bytes": 32 * MIB}),
    ],
)
def test_macros_become_settings(toolchain, macros, changes):
    program = build(toolchain, *SUPPLIED, *(f"-D{macro}" for macro in macros.split()))
    report, log = hello(toolchain, program, "discrete")
    # New memory holds anything, unless it is filled.
    report["first_byte"] *= report["first_byte"] == 0xDC
    assert (report, log) == (PLAIN | changes, [])


def test_an_overrun_is_reported_through_the_programs_own_log(toolchain):
    macros = ("-DVMA_DEBUG_MARGIN=16", "-DVMA_DEBUG_DETECT_CORRUPTION=1")
    own_log = '-DVMA_RS_LOG(text)=fprintf(stderr, "vma_rs: own %s\\n", text)'
    report, log = hello(
        toolchain, build(toolchain, *LOADED, *macros, own_log), "discrete", "overrun"
    )
    assert report["margins"] == -13  # VK_ERROR_UNKNOWN
    assert [line.split(":")[0] for line in log] == [
        "own vmaCheckCorruption",
        "own vmaDestroyBuffer",
    ]
    assert all("was overrun" in line for line in log)


def test_the_header_is_found_where_the_vulkan_sdk_has_it(toolchain, tmp_path):
    (tmp_path / "vma").symlink_to(toolchain.header.parent)
    run("gcc", "-fsyntax-only", f"-isystem{tmp_path}", toolchain.includes[1], SHIM)


def test_a_loader_may_define_vulkans_names_as_macros(toolchain, tmp_path, real_driver):
    renamed = tmp_path / "renamed.c"
    renamed.write_text(
        "#include <vulkan/vulkan.h>\n"
        "static PFN_vkMapMemory loaded_vkMapMemory = vkMapMemory;\n"
        f'#define vkMapMemory loaded_vkMapMemory\n#include "{SHIM}"\n'
    )
    shim = toolchain.build("renamed.o", "-c", "-DVMA_DYNAMIC_VULKAN_FUNCTIONS=0", renamed)
    program = toolchain.build("renamed", HELLO, shim, "-l:libvulkan.so.1", *toolchain.shared)
    assert hello(toolchain, program, "real")[0]["blocks"] == 1


def test_pkg_config_gives_the_source_and_the_static_library(toolchain):
    def ask(*options):
        built = f"--define-variable=libdir={toolchain.libraries}"
        return run("pkg-config", built, *options, CRATE / "vma_rs.pc").stdout.split()

    assert ask("--modversion") == [pyvma.__version__]
    options = (*ask("--variable=source"), *ask("--cflags", "--libs"))
    program = toolchain.build("static", *LOADED, HELLO, *options)
    assert "vma_rs" not in run("ldd", program).stdout
    assert hello(toolchain, program, "discrete")[0]["blocks"] == 1


@pytest.mark.parametrize("language", ["C", "CXX", "C CXX"])
def test_the_manuals_cmake_lines_build_a_program(toolchain, tmp_path, language):
    manual = (ROOT / "docs" / "c-and-cpp.md").read_text(encoding="utf-8")
    (lines,) = re.findall(r"```cmake\n(.*?)```", manual, re.DOTALL)
    source = tmp_path / ("main.c" if language == "C" else "main.cpp")
    source.write_text(f'#include "{HELLO}"\n')
    (tmp_path / "pyvma").symlink_to(ROOT)
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.20)\nproject(game LANGUAGES {language})\n"
        f"add_executable(game {source.name})\n"
        f"target_precompile_headers(game PRIVATE <{'stdio.h' if language == 'C' else 'vector'}>)\n"
        f"target_compile_options(game PRIVATE {' '.join(toolchain.includes + LOADED)})\n{lines}"
    )
    library = f"-DVMA_RS_LIBRARY={toolchain.libraries / 'libvma_rs.so'}"
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build", library)
    run("cmake", "--build", tmp_path / "build")
    assert hello(toolchain, tmp_path / "build" / "game", "discrete")[0]["blocks"] == 1
