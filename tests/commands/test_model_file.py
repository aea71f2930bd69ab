import sys
from pathlib import Path

import pytest
from nvsde.commands.ending import BadInput
from nvsde.commands.model_file import load_model

NAMED = 'model = nvsde.SDE(x, -x, 1, name="Itô")'
TWO = 'one = nvsde.SDE(x, -x, 1, name="one")\ntwo = nvsde.SDE(x, x, 1, name="two")'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_line_ends_and_a_byte_order_mark_do_not_matter(write, encoding, newline):
    write(NAMED, encoding=encoding, newline=newline)
    assert load_model("model.py").name == "Itô"


def test_a_code_page_must_be_declared(write):
    file = write(NAMED, encoding="cp1252")
    with pytest.raises(BadInput, match=r"line 4: byte 0xf4 is not utf-8\. Save"):
        load_model("model.py")
    file.write_bytes(b"# coding: cp1252\n" + file.read_bytes())
    assert load_model("model.py").name == "Itô"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be"])
def test_utf16_is_refused_by_name(write, encoding):
    write(encoding=encoding)
    with pytest.raises(BadInput, match="UTF-16.*Save it as UTF-8"):
        load_model("model.py")


def test_a_name_chooses_among_models(write):
    write(TWO)
    assert load_model("model.py:two").name == "two"


def test_two_names_for_one_model_are_one_model(write):
    write(f"alias = {NAMED}")
    assert load_model("model.py").name == "Itô"


@pytest.mark.skipif(sys.platform == "win32", reason="no colon in a file's name")
def test_a_path_may_hold_a_colon(write):
    write(NAMED, name="a:b/c:d")
    assert load_model("a:b/c:d").name == load_model("a:b/c:d:model").name == "Itô"


def test_a_file_imports_its_neighbours_and_leaves_the_process_as_it_was(write):
    write("speed = 3", name="desk/desk_settings.py")
    write(
        "import os, sys\nfrom desk_settings import speed\nassert sys.argv[1:] == []\n"
        "os.chdir(os.path.dirname(__file__))\nmodel = nvsde.SDE(x, speed, 1)\n"
        "if __name__ == '__main__':\n    raise RuntimeError",
        name="desk/model.py",
    )
    before = (list(sys.path), list(sys.argv), Path.cwd())
    assert load_model("desk/model.py").drift[0] == 3
    assert (sys.path, sys.argv, Path.cwd()) == before


def test_a_file_may_define_dataclasses(write):
    write(f"import dataclasses\n@dataclasses.dataclass\nclass Desk:\n    size: 'int'\n{NAMED}")
    assert load_model("model.py").name == "Itô"


@pytest.mark.parametrize(
    ("code", "target", "words"),
    [
        (TWO, "model.py", ["several models", "one, two", "model.py:one"]),
        (TWO, "model.py:three", ["no variable 'three'", "one, two"]),
        (TWO, "model.py:x", ["type Symbol"]),
        (TWO, "absent.py:one", ["cannot read absent.py:"]),
        (TWO, ".", ["is a folder"]),
        ("", "model.py", ["no model", "top level"]),
        ("z = kapa * x", "model.py", ["model.py, line 4", "z = kapa * x", "NameError"]),
        ("z = (1 +", "model.py", ["model.py, line 4", "SyntaxError"]),
        ("def f():\n    1 / 0\nf()", "model.py", ["line 5", "1 / 0", "ZeroDivisionError"]),
        ("m = nvsde.SDE([x, y], [0, 0], [x, y])", "model.py", ["line 4", "flat list"]),
        (f"{NAMED}\nraise SystemExit(0)", "model.py", ["line 5", "exits when run"]),
    ],
)
def test_bad_input_gets_a_short_message(run, write, code, target, words):
    write(code)
    status, out, err = run("check", target)
    assert (status, out) == (2, "")
    assert all(word in err for word in words), err
    assert len(err.splitlines()) <= 5


def test_an_error_in_a_neighbour_shows_both_lines(run, write):
    write("\nrate = 1 / 0", name="broken_settings.py")
    write("import broken_settings")
    status, _, err = run("check", "model.py")
    assert status == 2 and "model.py, line 4" in err and "broken_settings.py, line 5" in err
