"""Modules depend on each other as docs/architecture.md says."""

import ast
import re
import sys

from rig.child_process import run_python
from rig.paths import FIXTURES, ROOT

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


def test_reading_a_dump_imports_no_renderer():
    program = f"""
import sys, pyvma
dump = pyvma.load_dump({str(FIXTURES / "dumps" / "pyvma.json")!r})
for use in (repr, type(dump).to_svg):
    use(dump)
    print(*(name.split(".")[2] for name in sys.modules if name.startswith("pyvma.dump.")))
"""
    reading, drawing = (set(line.split()) for line in run_python(program).splitlines())
    assert reading == {"_blocks", "_dump", "_json", "_model", "_read", "_version2", "_version3"}
    assert "_svg" in drawing


def test_the_dump_model_imports_nothing_of_pyvma_even_within_a_function():
    tree = ast.parse((ROOT / "python/pyvma/dump/_model.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert {
        ast.unparse(node).split()[1].split(".")[0] for node in imports
    } <= sys.stdlib_module_names
