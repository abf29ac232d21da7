"""No files of vma-core import each other in a circle.

A file imports another if it names an item that is defined there, in a `use` or in a path, through
any re-exports. `mod x;` is no import, and `pub use` is one only if the file also uses the item.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import pytest

from rig.paths import ROOT

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\b[bc]?r(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'""", re.DOTALL
)
PIECE = re.compile(
    r"""(?P<public>\bpub\s*(?:\([^)]*\)\s*)?)?\buse\s(?P<use>[^;]*);
    | \bpub\s*\([^)]*\)
    | \bmod\s+(?P<inline>\w+)\s*\{
    | (?<![*'])\b(?:struct|enum|union|trait|type|fn|static|macro_rules!|const(?!\s+(?:unsafe|fn)\b))
      \s+(?P<item>\w+)(?!\w|::)
    | (?<!\.)\.\w+ | ::\w+
    | (?P<path>\w+(?:::\w+)*)
    | (?P<brace>[{}])""",
    re.VERBOSE,
)


@dataclass
class Module:
    file: Path
    items: set = field(default_factory=set)
    aliases: dict = field(default_factory=dict)
    globs: list = field(default_factory=list)
    used_paths: set = field(default_factory=set)


def paths_in(use):
    """The paths of a `use` tree, each with the name that it is given."""
    prefixes, path = [()], ()
    for token in re.findall(r"\bas\s+\w+|\w+|[{},*]", use + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif token in ",}":
            if path:
                name = path[-1].split()[-1]
                full = prefixes[-1] + tuple(part for part in path if len(part.split()) == 1)
                yield (full[:-1], full[-2]) if name == "self" else (full, name)
            path = ()
            if token == "}":
                prefixes.pop()
        else:
            path += (token,)


def read_modules(source):
    """Each module of a crate, inline ones too, by its path from the root."""
    modules = {}
    for file in sorted(source.rglob("*.rs")):
        file = file.relative_to(source)
        name = file.parent.parts if file.stem in ("lib", "mod") else (*file.parent.parts, file.stem)
        modules[name] = Module(file)
        # The open braces: the module that each lies in, and whether it is that module's own.
        scopes = [(name, True)]
        text = COMMENT_OR_LITERAL.sub(" ", (source / file).read_text(encoding="utf-8"))
        for piece in PIECE.finditer(text):
            name, is_top = scopes[-1]
            module = modules[name]
            if piece["use"]:
                for path, alias in paths_in(piece["use"]):
                    if alias == "*":
                        module.globs.append(path[:-1])
                    else:
                        module.aliases.setdefault(alias, path)
                    if not piece["public"]:
                        module.used_paths.add(path)
            elif piece["inline"]:
                scopes.append(((*name, piece["inline"]), True))
                modules[scopes[-1][0]] = Module(file)
            elif piece["item"] and is_top:
                module.items.add(piece["item"])
            elif piece["path"]:
                module.used_paths.add(tuple(piece["path"].split("::")))
            elif piece["brace"] == "{":
                scopes.append((name, False))
            elif piece["brace"] == "}":
                scopes.pop()
    return modules


def step(name, part):
    return {"crate": (), "self": name, "super": name[:-1]}.get(part, (*name, part))


def defining_file(modules, name, path, seen=()):
    """The file of the item at `path` from module `name`. None for a module or another crate's."""
    module, first, rest = modules[name], path[0], path[1:]
    if rest and step(name, first) in modules:
        return defining_file(modules, step(name, first), rest, seen)
    if first in module.items or first == "*":
        return module.file
    if (name, first) in seen:
        return None
    seen = (*seen, (name, first))
    if first in module.aliases:
        return defining_file(modules, name, module.aliases[first] + rest, seen)
    for glob in module.globs:
        other = reduce(step, glob, name)
        if other in modules and (file := defining_file(modules, other, path, seen)):
            return file
    return None


def imports_in(source):
    """For each file, the files that it imports, and the names by which it does."""
    modules = read_modules(source)
    imports = {module.file.as_posix(): defaultdict(set) for module in modules.values()}
    for name, module in modules.items():
        for path in module.used_paths:
            if (file := defining_file(modules, name, path)) not in (None, module.file):
                imports[module.file.as_posix()][file.as_posix()].add(path[-1])
    return imports


def shortest_cycle(imports, start):
    """The fewest files that lead from `start` back to it, beginning with the first by name."""
    routes, seen = [(start,)], set()
    for route in routes:
        if start in imports[route[-1]]:
            first = route.index(min(route))
            return route[first:] + route[:first]
        fresh = sorted(imports[route[-1]].keys() - seen)
        seen.update(fresh)
        routes.extend((*route, file) for file in fresh)
    return None


def cycles_in(source):
    """A line for the shortest cycle through each file, with a name that each step imports."""
    imports = imports_in(source)
    cycles = {shortest_cycle(imports, file) for file in imports} - {None}
    return [
        "".join(
            f"{file} -({min(imports[file][following])})-> "
            for file, following in zip(cycle, cycle[1:] + cycle[:1], strict=True)
        )
        + cycle[0]
        for cycle in sorted(cycles)
    ]


def test_no_files_of_the_core_import_each_other_in_a_circle():
    cycles = cycles_in(ROOT / "crates" / "vma-core" / "src")
    assert not cycles, "\n".join(["these files import each other:", *cycles])


def crate_with(folder, parent):
    """A crate whose `device/queue.rs` imports `device/mod.rs`, which ends with `parent`."""
    files = {
        "lib.rs": "mod device; mod pool; pub use device::Device; pub use pool::*;",
        "pool.rs": "use crate::device::Queue; pub struct Pool(Queue);",
        "device/mod.rs": f"mod queue; pub(crate) use queue::Queue; pub struct Device;\n{parent}",
        "device/queue.rs": "use crate::Device; pub struct Queue(Device); pub fn submit() {}",
    }
    (folder / "device").mkdir()
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


@pytest.mark.parametrize(
    ("parent", "name"),
    [
        ("use queue::submit;", "submit"),
        ("use self::{queue::{self as q}}; fn f() { q::submit() }", "submit"),
        ("fn f() { crate::device::queue::submit() }", "submit"),
        ("struct Inner(*const Queue);", "Queue"),
        ("mod inner { use super::Queue; }", "Queue"),
        ("use queue::*;", "*"),
    ],
)
def test_a_planted_cycle_is_found(tmp_path, parent, name):
    expected = f"device/mod.rs -({name})-> device/queue.rs -(Device)-> device/mod.rs"
    assert cycles_in(crate_with(tmp_path, parent)) == [expected]


def test_a_cycle_of_three_files_is_found_through_re_exports(tmp_path):
    assert cycles_in(crate_with(tmp_path, "use crate::Pool;")) == [
        "device/mod.rs -(Pool)-> pool.rs -(Queue)-> device/queue.rs -(Device)-> device/mod.rs"
    ]


def test_re_exports_comments_and_strings_are_no_imports(tmp_path):
    parent = """/// See [`queue::submit`].
    fn f(queue: Kind) { g('"', "Queue", queue.Queue, Kind::Queue) }"""
    assert cycles_in(crate_with(tmp_path, parent)) == []
