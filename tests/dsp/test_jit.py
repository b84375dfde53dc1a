import fcntl
import itertools
import runpy
import sys
import types

import numba
import pytest

from dsp import jit

SOURCE = "from dsp.jit import compiled\n@compiled\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the same function as a new process would see it."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.setitem(sys.modules, "doubling", types.ModuleType("doubling"))
    monkeypatch.setattr(numba.core.config, "CACHE_DIR", "")
    return lambda: runpy.run_path(str(tmp_path / "doubling.py"), run_name="doubling")["double"]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"\x80\x05 rubbish"])
def test_a_damaged_cache_is_rebuilt(fresh, tmp_path, suffix, content):
    assert fresh()(2) == 4
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(content)
    assert fresh()(3) == 6
    mended = fresh()
    assert mended(4) == 8
    assert sum(mended.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("finishes", [True, False])
def test_it_waits_a_while_for_another_process_that_compiles(fresh, tmp_path, monkeypatch, finishes):
    fresh()(2)
    (index,), (lock,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.lock")
    unsaved = index.rename(index.with_suffix(".later"))
    with lock.open() as other:
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)  # so the first one has let go
        clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
        clock.sleep = lambda _: finishes and (unsaved.rename(index), other.close())
        monkeypatch.setattr(jit, "time", clock)
        waiting = fresh()
        assert waiting(3) == 6
    assert sum(waiting.stats.cache_hits.values()) == finishes


def test_with_nowhere_to_cache_the_function_still_runs(fresh, tmp_path, monkeypatch):
    # A file in the way stops root too, which permissions would not.
    (tmp_path / "__pycache__").write_text("")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__" / "below"))
    assert fresh()(5) == 10
    assert not jit.is_cached(fresh())
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_cache_says_whether_it_holds_the_present_code(fresh, monkeypatch):
    assert not jit.is_cached(fresh())
    fresh()(2)
    assert jit.is_cached(fresh())
    monkeypatch.setattr(jit, "_INLINED", ("another release",))
    assert not jit.is_cached(fresh())
