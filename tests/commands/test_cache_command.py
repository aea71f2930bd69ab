import nvsde
import sympy as sp


def test_clear_removes_our_files_and_no_others(run, tmp_path, monkeypatch):
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path))
    x = sp.Symbol("x")
    nvsde.compile(nvsde.SDE(x, -x, 1, x0=0, name=str(tmp_path))).simulate(1.0, 1, 1)
    others = {tmp_path / "notes.txt", tmp_path / "modules" / "mine.py"}
    for path in others:
        path.touch()
    status, out, _ = run("cache")
    assert status == 0 and out.startswith(f"{tmp_path}\n1 module,")
    assert "removed 1 module," in run("cache", "--clear")[1]
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == others


def test_a_cache_that_does_not_exist_is_empty(run, tmp_path, monkeypatch):
    monkeypatch.setenv("NVSDE_CACHE_DIR", str(tmp_path / "absent"))
    status, out, _ = run("cache", "--clear")
    assert status == 0 and "0 modules" in out and not (tmp_path / "absent").exists()
