"""Text and TOML files give the same content however they were saved, or say what is wrong."""

import pytest

from rbcli.errors import InputError
from rbcli.files.text import read_text, read_toml

TEXT = 'name = "Wärme €"\nsize = 0.5\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "problem.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_recognised_without_a_notice(saved, codec, mark, end):
    path = saved((mark + TEXT.replace("\n", end)).encode(codec))
    assert read_text(path, notice=pytest.fail) == TEXT
    assert read_toml(path, pytest.fail) == {"name": "Wärme €", "size": 0.5}


def test_a_code_page_is_guessed_aloud(saved):
    notices = []
    assert read_text(saved(TEXT.encode("cp1252")), notice=notices.append) == TEXT
    (notice,) = notices
    assert "Windows-1252" in notice and "--encoding" in notice


def test_a_named_encoding_is_used(saved):
    path = saved("a\nЖили\n".encode("cp1251"))
    assert read_text(path, "cp1251", pytest.fail) == "a\nЖили\n"
    with pytest.raises(InputError, match="line 2: the text is not valid utf-8"):
        read_text(path, "utf-8")
    with pytest.raises(InputError, match="not a known text encoding"):
        read_text(path, "base64")


def test_what_is_not_a_text_file_is_refused(saved, tmp_path):
    for path, cause in [
        (tmp_path / "absent", "does not exist"),
        (tmp_path, "is a folder"),
        (saved(b"\x89HDF\r\n\x1a\n" + bytes(range(256))), "not a text file"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_text(path)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("name = \u201cheat\u201d", "curly quotes"),
        ("size\u00a0= 1", "no-break"),
        ("size = 0,5", "not a comma"),
        ("k = { reference = 0,5 }", "not a comma"),
        ("size = .5", "digit on each side"),
        ("size = \u22121", "minus"),
        (r'file = "C:\Users\part.msh"', "forward slashes"),
        (r'file = "meshes\new.msh"', "forward slashes"),
        ("```toml", "Markdown"),
        ("diffusion = k1  # the \u201cinner\u201d one", "in quotes"),
        ("a = 2", "only once"),
        ("box = [1, 2", "close every quote and bracket"),
    ],
)
def test_a_syntax_error_names_its_line_and_remedy(saved, line, hint):
    with pytest.raises(InputError, match=r"problem\.toml, line 2") as caught:
        read_toml(saved(f"a = 1\n{line}\n"))
    assert hint in caught.value.remedy


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#" * 1_000_001, "larger than 1 MB"),
        ("a = " + "[" * 5000 + "]" * 5000, "32 deep"),
        ("a = " + "[" * 40 + "]" * 40, "32 deep"),
        ("a." * 5000 + "a = 1", "32 deep"),
        ("a = " + "9" * 5000, "too many digits"),
    ],
    ids=["size", "recursion", "lists", "dotted key", "digits"],
)
def test_toml_limits(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_toml(saved(text))


def test_escaped_and_literal_backslashes_are_kept(saved):
    text = "\n".join([r'file = "a\\new"', r"vector = 'a\new'", r'# file = "a\new"'])
    assert read_toml(saved(text)) == {"file": r"a\new", "vector": r"a\new"}


def test_a_syntax_error_from_a_wrong_code_page_says_so(saved):
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        read_toml(saved('name = "表"'.encode("shift_jis")))
