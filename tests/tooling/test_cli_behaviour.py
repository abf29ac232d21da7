"""The command's manners: exit statuses, one-line errors, pipes and output files."""

import errno
import io
import os
import re
import subprocess
import sys
from importlib import metadata

import pytest

from pyvma._cli import main, options
from rig.dumps import FOLDER

SAMPLE = str(FOLDER / "pyvma.json")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and pipes")


def run_module(*arguments, stdout=subprocess.PIPE, **environment):
    return subprocess.run(
        [sys.executable, "-m", "pyvma", *arguments],
        stdout=stdout,
        stderr=subprocess.PIPE,
        env=os.environ | environment,
    )


def test_version_is_that_of_the_distribution(capsys, monkeypatch):
    monkeypatch.setattr(metadata, "version", {"pyvma-rs": "9.8.7"}.get)
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == "pyvma 9.8.7\n"


@pytest.mark.parametrize(
    ("arguments", "status", "expected"),
    [
        ([], 2, "required: COMMAND"),
        (["inspect", SAMPLE, "--top", "-1"], 2, "expected a whole number"),
        (["inspect", SAMPLE, "--encoding", "klingon"], 2, "unknown text encoding 'klingon'"),
        (["inspect", "no\x1bsuch.json"], 1, r"no\\x1bsuch\.json: "),
        (["inspect", "."], 1, r"\.: "),
        (["diff", SAMPLE, "cut.json"], 1, r"cut\.json: line 2, column 9: truncated"),
        (["diff", "-", "-"], 1, "only one of the two dumps"),
        (["view", "cut.json", "-o", "map.svg"], 1, "truncated"),
        (["view", SAMPLE, "-o", "map.pdf"], 1, r"\.html, \.svg or \.png"),
        (["view", SAMPLE, "-o", "absent/map.svg"], 1, r"cannot write absent.map\.svg: No such"),
    ],
)
def test_a_failure_is_one_line_and_writes_nothing(
    capsys, monkeypatch, tmp_path, arguments, status, expected
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.json").write_text('{\n"Total":')
    assert main(arguments) == status
    out, err = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(f"pyvma: error: .*{expected}.*\n", err)
    assert os.listdir() == ["cut.json"]


def test_an_assumed_code_page_is_reported_and_can_be_named(capsys, tmp_path):
    path = tmp_path / "legacy.json"
    text = (FOLDER / "vma2.json").read_text().replace("mesh", "сетка")
    path.write_text(text, encoding="cp1251")
    assert main(["inspect", str(path)]) == 0
    assert "read as Windows-1252" in capsys.readouterr().err
    assert main(["inspect", str(path), "--encoding", "cp1251"]) == 0
    out, err = capsys.readouterr()
    assert "сетка" in out and err == ""


@pytest.mark.parametrize(
    "command", [["inspect", "-"], ["diff", SAMPLE, "-"], ["view", "-", "-o", "map.svg"]], ids=str
)
def test_a_dump_can_come_from_standard_input(capsys, monkeypatch, tmp_path, command):
    def outcome(arguments):
        assert main(arguments) == 0
        return capsys.readouterr(), [path.read_bytes() for path in tmp_path.iterdir()]

    def feed(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))

    monkeypatch.chdir(tmp_path)
    path = FOLDER / "vma2.json"
    expected = outcome([str(path) if word == "-" else word for word in command])
    feed(path.read_bytes() + b"\0")
    assert outcome(command) == expected
    feed(b"{")
    assert main(command) == 1
    assert "standard input: line 1, column 2: truncated" in capsys.readouterr().err


def test_ctrl_c_is_quiet(capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(options, "decode_dump", interrupt)
    assert main(["inspect", SAMPLE]) == 130
    assert capsys.readouterr() == ("", "")


@posix_only
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_is_quiet(unbuffered):
    source, sink = os.pipe()
    os.close(source)
    result = run_module("inspect", SAMPLE, stdout=sink, PYTHONUNBUFFERED=unbuffered)
    os.close(sink)
    assert (result.returncode, result.stderr) == (141, b"")


def test_an_ascii_terminal_gets_escapes_for_other_letters():
    result = run_module("inspect", SAMPLE, PYTHONIOENCODING="ascii")
    assert result.returncode == 0
    assert rb"caf\xe9 sign" in result.stdout


def test_a_failed_write_keeps_the_old_file(capsys, monkeypatch, tmp_path):
    def disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    target = tmp_path / "map.html"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    assert main(["view", SAMPLE, "-o", str(target)]) == 1
    assert "map.html: No space left" in capsys.readouterr().err
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")


@posix_only
def test_writing_through_a_link_keeps_the_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "real.svg", tmp_path / "link.svg"
    target.touch(0o600)
    link.symlink_to(target)
    assert main(["view", SAMPLE, "-o", str(link)]) == 0
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert target.read_bytes().startswith(b"<svg")


def test_the_dump_is_never_overwritten_by_its_map(capsys, tmp_path):
    path = tmp_path / "dump.html"
    path.write_bytes(content := (FOLDER / "vma2.json").read_bytes())
    assert main(["view", str(path), "-o", str(path)]) == 1
    assert "the dump itself" in capsys.readouterr().err
    assert path.read_bytes() == content


def test_png_without_pillow_says_what_to_install(capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "PIL", None)
    monkeypatch.delitem(sys.modules, "pyvma.dump._png", raising=False)
    assert main(["view", SAMPLE, "-o", str(tmp_path / "map.png")]) == 1
    assert "pip install pillow" in capsys.readouterr().err


def test_colour_has_one_spelling(capsys):
    assert main(["view", "--help"]) == 0
    usage = capsys.readouterr().out
    assert "--colour" in usage and "--color" not in usage
