"""Compiled kernels on disk."""

import os
import stat
import subprocess
import sys
from collections import Counter
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from jaxprune import JaxpruneWarning
from jaxprune.kernels import store
from jaxprune.runtime import cache, compiled


@pytest.fixture
def own(monkeypatch, tmp_path):
    """The folder of a user who has named none."""
    for name in ("JAXPRUNE_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxprune"


@pytest.fixture
def compiles(monkeypatch):
    """Runs a small kernel as a new process would, and says whether it had to be traced."""

    def run(rows=4):
        traces = []
        with monkeypatch.context() as patch:
            patch.setattr(compiled, "_loaded", {})
            patch.setattr(jax, "jit", lambda *args, jit=jax.jit, **options: traces.append(1) or jit(*args, **options))
            backend, table = compiled.CompiledBackend(jax.devices()[0], Counter()), np.arange(float(rows))
            assert backend.get(backend.run(store.read, table, np.array([3, 1]))).tolist() == [3, 1]
        return bool(traces)

    return run


def test_a_kernel_is_compiled_once_for_each_shape(own, compiles):
    assert [compiles(), compiles(), compiles(5), compiles(5)] == [True, False, True, False]
    assert len(list(own.iterdir())) == 2 and stat.S_IMODE(own.stat().st_mode) == 0o700


def test_another_process_loads_it(own, compiles):
    script = """
import collections, jax, numpy
from jaxprune.runtime.compiled import CompiledBackend
from jaxprune import JaxpruneWarning
from jaxprune.kernels import store
CompiledBackend(jax.devices()[0], collections.Counter()).run(store.read, numpy.zeros(4), numpy.array([0, 0]))
"""
    subprocess.check_call([sys.executable, "-c", script])
    assert not compiles()


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:99] + b"!!" + data[101:], lambda _: b""])
def test_a_damaged_entry_is_replaced(own, compiles, damage):
    compiles()
    (entry,) = own.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_other_code_gets_other_entries(own, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_environment", lambda: "another release")
    assert compiles()


def test_the_longest_unused_entries_go(own, compiles, monkeypatch):
    compiles()
    (entry,) = own.iterdir()
    os.utime(entry, (0, 0))
    (own / "notes.txt").touch()
    monkeypatch.setattr(cache, "_MOST_BYTES", 1.5 * entry.stat().st_size)
    compiles(5)
    assert not entry.exists() and (own / "notes.txt").exists() and not compiles(5)


@pytest.mark.parametrize("name", ["JAXPRUNE_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"])
def test_the_users_own_folder_stands(own, monkeypatch, tmp_path, name):
    monkeypatch.setenv(name, str(tmp_path / "mine"))
    assert cache.folder() == tmp_path / "mine" and not own.exists()


@pytest.mark.parametrize("variable", [("JAXPRUNE_CACHE_DIR", ""), ("JAX_ENABLE_COMPILATION_CACHE", "false")])
def test_it_can_be_turned_off(own, compiles, monkeypatch, variable):
    monkeypatch.setenv(*variable)
    assert compiles() and compiles() and not own.exists()


def test_a_folder_that_others_can_write_is_not_used(own, compiles):
    own.mkdir()
    own.chmod(0o777)
    with pytest.warns(JaxpruneWarning, match="others can write"):
        assert compiles() and not list(own.iterdir())


def test_kernels_run_where_no_folder_can_be_made(own, compiles):
    own.touch()
    with pytest.warns(JaxpruneWarning, match="cannot be made.*JAXPRUNE_CACHE_DIR") as caught:
        assert compiles() and compiles()
    assert len(caught) == 1


def test_a_cache_that_cannot_be_read_says_so(own, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_loaded_on", Mock(side_effect=RuntimeError("symbol not found")))
    with pytest.warns(JaxpruneWarning, match=r"cannot be read \(symbol not found\), so every run compiles again"):
        assert compiles()


@pytest.mark.parametrize("folder", ["", "kernels"])
def test_devices_of_one_kind_share_a_compilation(tmp_path, folder):
    script = """
import collections, jax, numpy, sys
from jaxprune.runtime import compiled
from jaxprune import JaxpruneWarning
from jaxprune.kernels import store
compilations, honest = [], compiled.compile_kernel
compiled.compile_kernel = lambda key: compilations.append(key) or honest(key)
for device in jax.devices():
    rows = compiled.CompiledBackend(device, collections.Counter()).run(store.read, numpy.arange(4), numpy.array([3]))
    assert rows.devices() == {device} and rows.tolist() == [3]
    if sys.argv[1]:
        compiled._loaded.clear()
print(len(compilations))
"""
    variables = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "JAXPRUNE_CACHE_DIR": folder and str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script, folder], env=os.environ | variables) == b"1\n"
