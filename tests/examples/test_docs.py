"""The manual: its examples run, its links and names exist, and its API reference is current."""

import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest

import pyvma
from pyvma._options import DefragmentChoices
from rig.examples import OPENS_A_DRIVER
from rig.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# `Class`, `Class.member`, or either with `(keyword=, ...)`.
NAME = re.compile(r"`([A-Z]\w+)(?:\.(\w+))?(?:\(([^`]*)\))?`")
CALL_ITS_TESTS = """
import inspect as _inspect
for _name, _test in list(globals().items()):
    if _name.startswith("test_") and not _inspect.signature(_test).parameters:
        _test()
"""


def examples():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for fence in FENCE.finditer(text):
            if fence[1] == "python":
                line = text.count("\n", 0, fence.start(2))
                # Padded, so that a traceback gives the line in the page.
                yield pytest.param("\n" * line + fence[2], id=f"{page.name}:{line}")


def run(code, folder):
    """What went wrong in a block, or None."""
    (folder / "example.py").write_text(code + CALL_ITS_TESTS, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-W", "error", "example.py"],
        cwd=folder,
        env={**os.environ, "CI": "true"},  # which makes hypothesis deterministic
        capture_output=True,
        text=True,
        timeout=120,
    )
    # A leak that a finalizer finds is printed, but does not change the exit status.
    if done.returncode != 0 or re.search("Exception ignored|ResourceWarning", done.stderr):
        return f"exit status {done.returncode}\n{done.stderr}"
    return None


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def members(cls):
    return {*dir(cls), *getattr(cls, "__annotations__", ()), *getattr(cls, "__members__", ())}


def keywords(function):
    if function is pyvma.AllocationOptions:
        return members(function)
    named = set(inspect.signature(function).parameters)
    return named | members(DefragmentChoices) if "choices" in named else named


def missing_names(text):
    """The members and keywords that the text gives to pyvma's classes, and that they lack."""
    for owner, member, arguments in NAME.findall(text):
        if owner not in pyvma.__all__:
            continue
        cls = getattr(pyvma, owner)
        if member and member not in members(cls):
            yield f"{owner}.{member}"
            continue
        for keyword in re.findall(r"(\w+)=", arguments):
            if keyword not in keywords(getattr(cls, member) if member else cls):
                yield f"{keyword}="


def blocks(name):
    text = (ROOT / "docs" / name).read_text(encoding="utf-8")
    return [code for language, code in FENCE.findall(text) if language == "python"]


@pytest.mark.parametrize("code", list(examples()))
@pytest.mark.needs_execution
def test_an_example_runs_on_its_own(code, tmp_path, request):
    if OPENS_A_DRIVER.search(code):
        request.getfixturevalue("real_driver")
    if "tests/fixtures" in code:
        shutil.copytree(ROOT / "tests" / "fixtures", tmp_path / "tests" / "fixtures")
    if fault := run(code, tmp_path):
        pytest.fail(fault, pytrace=False)


@pytest.mark.parametrize(
    ("code", "symptom"),
    [
        ("def test_it():\n    raise KeyError\n", "KeyError"),
        ("import pyvma\npyvma.Allocator(pyvma.Device.simulated()).allocate(1)\n", "leaked"),
    ],
)
def test_a_faulty_example_is_noticed(code, symptom, tmp_path):
    assert symptom in run(code, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title) [b](page.md#other) [`c`](gone.md)\n")
    assert list(broken_links(page)) == ["page.md#other", "gone.md"]


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.name for page in PAGES[1:]}


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != "api.md"], ids=lambda p: p.name)
def test_the_names_on_a_page_exist(page):
    assert list(missing_names(prose(page))) == []


def test_a_missing_name_is_noticed():
    text = "`Pool.close` `Pool.open` `Allocator(policy=, size=)` `Allocator.defragment(most=)`"
    assert list(missing_names(text)) == ["Pool.open", "size=", "most="]


def test_each_name_of_the_2017_package_is_given_a_replacement_of_ours():
    table = prose(ROOT / "docs" / "from-pyvma-2017.md").partition("| --- | --- |\n")[2]
    rows = re.findall(r"^\|.*\|(.*)\|$", table, re.MULTILINE)
    assert len(rows) > 30
    for row in rows:
        owners = {owner for owner, _, _ in NAME.findall(row)}
        assert owners and owners <= set(pyvma.__all__), row


def test_the_tutorial_runs_with_no_driver(tmp_path):
    code = "".join(blocks("tutorial.md")).replace("Device.open()", "Device.simulated()")
    assert run(code, tmp_path) is None


def test_the_tutorials_test_fails_without_its_flush(tmp_path):
    code = blocks("tutorial.md")[-1].replace("camera.flush()", "")
    assert "missing flush" in run(code, tmp_path)


def test_the_api_reference_is_current():
    render = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))["render"]
    written = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert written == render(), "run python scripts/api_reference.py"
