"""Whatever a file holds, a reader returns something sound or raises InputError."""

import gzip
import io
import re
import warnings

import numpy as np
import pytest
from formats_support import ALPHA, FACTORED, FERRY, FORD, GRAPH, SARSOP, VECTORS, dense, save
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxprune import InputError, JaxpruneWarning, read_model, read_policy
from jaxprune.formats import read_vector_sets

WORDS = [
    *': * - + # , ; | " < > / & 0 1 2 -1 0.5 1,5 1,000 1.000 1e308 -1e308 1e-320 nan 99999999999999999999'.split(),  # noqa: SIM905
    *["T:", "O:", "R:", "start:", "start include:", "states:", "uniform", "identity", "reset", "null", "id"],
    *["", " ", "\n", "\t", "\r", "\0", "\x1c", "\u00b2", "\u0663", "\ufeff", "9" * 5000],
]


def numpy_file(write, *arrays):
    stream = io.BytesIO()
    write(stream, *arrays)
    return stream.getvalue()


SAMPLES = {
    "m.POMDP": FERRY,
    "m.pomdpx": FACTORED,
    "m.drn": '// Property: R{"time"}min=? [F "goal"]\n' + FORD,
    "m.POMDP.gz": gzip.compress(FERRY.encode(), mtime=0),
    "p.alpha": ALPHA,
    "g.pg": GRAPH,
    "p.policy": SARSOP,
    "v.csv": 'Title\n\nname,a,b\n"x y",1.5,-2\nz,3,4e1\n',
    "v.txt": "1,5;2\n3;4,25\n",
    "v.npy": numpy_file(np.save, VECTORS),
    "v.npz": numpy_file(np.savez_compressed, VECTORS, [[1]]),
}


@st.composite
def damaged(draw, sample):
    """The sample with a few words or bytes replaced, added, or cut out in a run."""
    if isinstance(sample, str):
        pieces = [piece.encode() for piece in re.findall(r"<[^<>\s]*>|[\w.-]+|\s+|.", sample)]
        others = st.sampled_from([word.encode() for word in WORDS]) | st.sampled_from(pieces.copy())
    else:
        pieces, others = [bytes([byte]) for byte in sample], st.nothing()
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(pieces)))
        pieces[at : at + draw(st.sampled_from([1, 1, 1, 0, 2, 7, 10**6]))] = [draw(others | st.binary(max_size=1))]
    return b"".join(pieces)


def read_soundly(path, normalize):
    if path.name.startswith("m"):
        model = read_model(path, normalize=normalize)
        is_whole = path.suffix == ".drn" or model.allowed.all()
        return np.abs(dense(model).sum(axis=2) - 1)[model.allowed].max() < 2e-5 and is_whole
    sets = read_vector_sets(path).sets if path.name.startswith("v") else [read_policy(path).vectors]
    return all(vectors.ndim == 2 and np.isfinite(vectors).all() for vectors in sets)


@pytest.mark.parametrize("name", SAMPLES)
def test_only_our_error_comes_out(tmp_path, name):
    save(tmp_path, "g.alpha", ALPHA)

    @settings(max_examples=200)
    @given(damaged(SAMPLES[name]), st.booleans())
    def check(content, normalize):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", JaxpruneWarning)
            try:
                assert read_soundly(save(tmp_path, name, content), normalize)
            except InputError as error:
                assert name in str(error) and len(str(error)) < 1000

    check()
