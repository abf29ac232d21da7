"""The binding calls Python modules only through `python.rs`."""

import importlib
import re

from rig.paths import ROOT

BINDING = ROOT / "crates" / "vma-py" / "src"


def files_with(pattern):
    def code(file):
        return re.sub(r"//.*|#\[pyclass.*", "", file.read_text(encoding="utf-8"))

    files = (file for file in BINDING.rglob("*.rs") if re.search(pattern, code(file)))
    return {file.relative_to(BINDING).as_posix() for file in files}


def test_one_file_names_and_imports_python_modules():
    assert files_with(r"\bpyvma\.[a-z_]") == {"python.rs"}
    assert files_with(r"(?<!fn )\bimport_(module|exception)\b") == {"python.rs"}
    assert files_with(r"PyImport_|PyModule::|\bpy(\(\))?\.(import|eval|run)\(") == {
        "interpreter.rs"
    }


def test_all_that_it_lists_exists():
    source = (BINDING / "python.rs").read_text(encoding="utf-8")
    rows = re.findall(r'^    \w+ = "([\w.]+)":([^;]+);', source, re.MULTILINE)
    assert rows
    for module, names in rows:
        assert set(re.findall(r"\w+", names)) <= set(dir(importlib.import_module(module))), module
