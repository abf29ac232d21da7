"""The core's modules depend on each other as docs/architecture.md says."""

import re

from rig.paths import ROOT

CORE = ROOT / "crates" / "vma-core" / "src"


def source_of(module):
    files = [*(CORE / module).rglob("*.rs"), *CORE.glob(f"{module}.rs")]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    return re.sub(r"//.*", "", text)


def test_each_module_uses_just_those_listed_for_it_and_none_above_it():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("| module | job | uses |")[2].partition("\n\n")[0]
    rows = re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", table, re.MULTILINE)
    modules = [module for module, _ in rows]
    assert {"allocator", "pool", "policy", "metadata"} <= set(modules)
    for index, (module, listed) in enumerate(rows):
        used = set(re.findall(r"\bcrate::(\w+)", source_of(module))) & set(modules) - {module}
        assert used == set(re.findall(r"\w+", listed)), module
        assert used <= set(modules[index:]), module


def test_the_metadata_reaches_nothing_outside_itself():
    assert set(re.findall(r"\b(?:crate::\w+|ash\b)", source_of("metadata"))) <= {"crate::metadata"}
