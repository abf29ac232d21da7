"""Files decode however they were saved, and names and sizes print safely."""

import json
import os

import pytest

from pyvma._decoding import TextError, decode, read_text
from pyvma._text import display_width, format_bytes, printable, shorten
from pyvma.dump import DumpError, load_dump, parse_dump
from rig.dumps import CONTROLS, FOLDER, block, document, pool, used


def saved_with_name(folder, name):
    text = json.dumps(document(pool(block(64, used(8, "NAME")))), indent=1)
    (folder / "dump.json").write_bytes(text.encode().replace(b"NAME", name))
    return folder / "dump.json"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_is_recognised_with_or_without_a_mark(tmp_path, encoding, mark, newline):
    text = mark + (FOLDER / "pyvma.json").read_text(encoding="utf-8")
    (tmp_path / "saved.json").write_text(text, encoding=encoding, newline=newline)
    dump = load_dump(tmp_path / "saved.json")
    assert dump == load_dump(FOLDER / "pyvma.json")
    assert "café sign" in [allocation.name for allocation in dump.allocations()]
    assert dump.notes == ()


@pytest.mark.parametrize("ending", ["\0", "\0\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_nul_that_ends_a_c_string_is_accepted(tmp_path, encoding, ending):
    text = (FOLDER / "pyvma.json").read_text(encoding="utf-8") + ending
    (tmp_path / "saved.json").write_bytes(text.encode(encoding))
    assert (
        load_dump(tmp_path / "saved.json") == parse_dump(text) == load_dump(FOLDER / "pyvma.json")
    )


@pytest.mark.parametrize("data", [b"f 1\0\0\0\0 ", b"f 1\0f 2"])
def test_other_nuls_mark_a_damaged_file(data):
    with pytest.raises(TextError, match="binary data"):
        decode(b"a 1 256 256 b\n" + data)


def test_other_bytes_are_read_as_windows_1252_with_a_note(tmp_path):
    path = saved_with_name(tmp_path, "纹理 ".encode() + "café €".encode("cp1252") + b"\x81")
    dump = load_dump(path)
    assert next(dump.allocations()).name == "纹理 café €\x81"
    line = next(n for n, text in enumerate(path.read_bytes().split(b"\n"), 1) if b"caf" in text)
    assert dump.notes[0].startswith(f"line {line} is not UTF-8")


@pytest.mark.parametrize(("name", "encoding"), [("текстура", "cp1251"), ("ソース表", "cp932")])
def test_a_named_code_page_is_used_without_a_note(tmp_path, name, encoding):
    dump = load_dump(saved_with_name(tmp_path, name.encode(encoding)), encoding=encoding)
    assert (next(dump.allocations()).name, dump.notes) == (name, ())


def test_shift_jis_is_read_as_vma_escapes_it(tmp_path):
    name = "ソn\\表\\表"
    path = saved_with_name(tmp_path, name.encode("cp932").replace(b"\\", b"\\\\"))
    assert next(load_dump(path, encoding="cp932").allocations()).name == name


def test_a_failure_after_assuming_a_code_page_says_so(tmp_path):
    with pytest.raises(DumpError, match=r"not valid JSON.*read as Windows-1252"):
        load_dump(saved_with_name(tmp_path, "ソース".encode("cp932")))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("utf-8", "not valid utf-8 at byte"), ("klingon", "'klingon'"), ("hex", "'hex'")],
)
def test_a_wrong_encoding_is_an_error(tmp_path, encoding, expected):
    with pytest.raises(DumpError, match=expected):
        load_dump(saved_with_name(tmp_path, b"caf\xe9"), encoding=encoding)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_mark_outranks_the_named_encoding(encoding):
    assert decode("é\r\n".encode(encoding), "cp1251").text == "é\n"


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd to name a pipe")
def test_the_size_limit_holds_for_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"x" * 101)
    os.close(sink)
    with pytest.raises(TextError, match="limit of 100 B"):
        read_text(f"/dev/fd/{source}", limit=100)
    os.close(source)


def test_control_characters_are_spelt_out_and_letters_kept():
    assert printable(CONTROLS) == r"a\x00\x1b[31m\x07\x9b\u202e\n\ud800\uffffz"
    assert printable("C:\\纹理\u3000👩\u200d🎨\t") == "C:\\纹理\u3000👩\u200d🎨\\t"


@pytest.mark.parametrize("text", ["x" * 99, "纹" * 99, "\x1b" * 99, "e" + "\u0301" * 9999], ids=len)
def test_shortened_text_fits(text):
    for columns in range(3, 60):
        short = shorten(text, columns)
        assert display_width(short) <= columns and len(short) < 6 * columns
        assert short.isprintable()


def test_shortening_keeps_both_ends():
    assert shorten("textures/terrain/rock_17.png", 21) == "textures/...ck_17.png"
    assert shorten("rock", 4) == "rock"


@pytest.mark.parametrize(
    ("size", "text"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (1536, "1.5 KiB"),
        (-1536, "-1.5 KiB"),
        (102_390, "100 KiB"),
        (2**20 - 1, "1 MiB"),
        (2**64 - 1, "16 EiB"),
    ],
)
def test_sizes_have_three_digits_and_a_binary_unit(size, text):
    assert format_bytes(size) == text
