import hashlib
import io
import json
import math
import zipfile

import numpy as np
import pytest

from jaxprune import InputError
from jaxprune.formats.files import saved_kind
from jaxprune.formats.saved.archive import read_archive, write_archive

ARRAYS = {"vectors": np.array([[0.1, -2e300], [np.pi, 5e-324]]), "links": np.arange(6).reshape(3, 2).T, "none": []}


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "thing"
    write_archive(path, "checkpoint", 2, {"bound": math.inf, "count": np.int64(3), "name": "été"}, ARRAYS)
    return path


def test_round_trip_is_exact(stored):
    version, header, arrays = read_archive(stored, "checkpoint", 5)
    assert (version, header) == (2, {"bound": math.inf, "count": 3, "name": "été"})
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], np.asarray(array), strict=True)
    assert saved_kind(stored)
    assert [path.name for path in stored.parent.iterdir()] == ["thing"]


def test_numpy_opens_it(stored):
    with np.load(stored) as file:
        np.testing.assert_array_equal(file["vectors"], ARRAYS["vectors"])
        assert json.loads(file["header.json"])["version"] == 2


def test_every_flipped_byte_truncation_and_addition_is_refused(stored):
    whole = stored.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in range(len(whole))]
    for damaged in [*flipped, *(whole[:size] for size in range(len(whole))), whole + b"\n", b" " + whole, whole * 2]:
        stored.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            read_archive(stored, "checkpoint", 2)


def test_other_files_are_refused_with_the_reason(stored, tmp_path):
    with pytest.raises(InputError, match="holds a checkpoint, not a solution"):
        read_archive(stored, "solution", 2)
    with pytest.raises(InputError, match=r"version 2.*up to version 1"):
        read_archive(stored, "checkpoint", 1)
    np.savez(tmp_path / "plain.npz", vectors=np.eye(2))
    with pytest.raises(InputError, match=r"plain\.npz is not a jaxprune solution"):
        read_archive(tmp_path / "plain.npz", "solution", 1)
    for path in (tmp_path / "missing", tmp_path):
        with pytest.raises(InputError, match="cannot read the solution"):
            read_archive(path, "solution", 1)
    assert not any(saved_kind(path) for path in (tmp_path / "plain.npz", tmp_path / "missing", tmp_path))


def test_a_pickle_is_not_loaded_even_under_a_valid_checksum(tmp_path):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = b"jaxprune sha256 " + b"0" * 64
        archive.writestr("header.json", json.dumps({"kind": "solution", "version": 1, "header": {}}))
        with archive.open("objects.npy", "w") as member:
            np.save(member, np.array([{}], object))
    blank = buffer.getvalue()
    (tmp_path / "file").write_bytes(blank[:-64] + hashlib.sha256(blank).hexdigest().encode())
    with pytest.raises(InputError, match="allow_pickle"):
        read_archive(tmp_path / "file", "solution", 1)


def test_a_failed_write_leaves_the_earlier_file(stored):
    before = stored.read_bytes()
    with pytest.raises(ValueError, match="allow_pickle"):
        write_archive(stored, "checkpoint", 2, {}, {"fine": np.eye(3), "objects": np.array([{}], object)})
    assert stored.read_bytes() == before
