import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from nvsde.commands import check

EXAMPLES = Path(__file__).parents[2] / "examples"
COMMAND = [sys.executable, "-m", "nvsde", "check"]


@pytest.mark.parametrize(
    ("name", "commutative", "exact"),
    [
        ("black_scholes", 0, 0),
        ("ornstein_uhlenbeck", 0, 1),
        ("cir", 0, 1),
        ("clark_cameron", 1, 1),
        ("heston", 1, 1),
    ],
)
def test_the_status_is_the_required_verdict(run, name, commutative, exact):
    file = EXAMPLES / f"{name}.py"
    assert run("check", file, "--require", "commutative")[0] == commutative
    assert run("check", file, "--require", "exact")[0] == exact
    status, out, err = run("check", file)
    assert (status, err) == (0, "") and name in out


def test_an_undecided_verdict_has_its_own_status(run, write):
    file = write('model = nvsde.SDE([x, y], [0, 0], [[sp.Function("f")(y), 0], [0, 1]])')
    status, out, err = run("check", file, "--require", "commutative", "--json")
    assert status == 3 and "undecided" in err
    assert json.loads(out)["commutativity"]["holds"] is None


def test_an_unexpected_error_is_not_taken_for_a_verdict(run, write, monkeypatch):
    monkeypatch.setattr(check, "analyze", lambda sde: 1 / 0)
    status, out, err = run("check", write(), "--require", "commutative")
    assert (status, out) == (4, "") and "ZeroDivisionError" in err


def test_what_a_model_file_prints_stays_out_of_the_json(write):
    file = write(
        "import os, sys\nprint('one')\nos.write(1, b'two')\nsys.__stdout__.write('three')\n"
        "model = nvsde.SDE(x, -x, 1)"
    )
    done = subprocess.run([*COMMAND, file, "--json"], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["strong_order"] == 1
    assert all(word in done.stderr for word in ("one", "two", "three"))


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_the_report_is_readable_on_a_terminal_without_unicode(encoding):
    done = subprocess.run(
        [*COMMAND, EXAMPLES / "heston.py", "--require", "commutative"],
        capture_output=True,
        encoding=encoding,
        env=os.environ | {"PYTHONIOENCODING": encoding},
    )
    assert done.returncode == 1
    assert r"[\sigma^1, \sigma^2]" in done.stdout and "\\u" not in done.stdout
    assert len(set(map(len, done.stdout.splitlines()))) == 1


def test_a_reader_that_leaves_early_does_not_change_the_status():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        done = subprocess.run([*COMMAND, EXAMPLES / "cir.py"], stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(("stream", "status"), [("stdout", 4), ("stderr", 0)])
def test_a_full_disk_is_not_taken_for_a_failed_requirement(stream, status):
    with open("/dev/full", "wb") as full:
        command = [*COMMAND, EXAMPLES / "cir.py", "--require", "commutative"]
        assert subprocess.run(command, **{stream: full}).returncode == status


def test_every_requirement_counts(run, write):
    write("model = nvsde.SDE(x, -x, 0)")
    status, _, err = run("check", "model.py", "--require", "hormander", "--require", "commutative")
    assert status == 1 and "hormander: fails" in err and "commutative: holds" in err
