"""`undominated`, inside and outside the caller's JAX program."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import planted_set, sample_beliefs

import jaxprune
from jaxprune import InputError
from jaxprune.kernels.ops import FLAT
from jaxprune.pruning import traced
from jaxprune.runtime.compiled import own_settings

ROWS, STATES = 60, 4


def padded_sets(count):
    """With the rows that are needed by construction. Those outside the masks would beat all, or are no numbers."""
    rows, needed = np.full((count, ROWS, STATES), [[np.nan], [1e9]] * (ROWS // 2)), np.zeros((count, ROWS), bool)
    masks, rng = np.zeros_like(needed), np.random.default_rng(0)
    for seed in range(1, count):
        own, best = planted_set(int(rng.integers(3, ROWS)), STATES, seed)
        places = rng.permutation(ROWS)[: len(own)]
        rows[seed, places], masks[seed, places], needed[seed, places[best]] = own, True, True
    return rows, masks, needed


@pytest.mark.parametrize("x64", [False, True])
def test_under_jit_vmap_and_scan(x64):
    rows, masks, needed = padded_sets(6)

    def halves(rows, masks):
        return jax.lax.scan(lambda _, own: (None, jax.vmap(jaxprune.undominated)(*own)), None, (rows, masks))[1]

    with jax.enable_x64(x64):
        program = jax.jit(jax.vmap(halves))
        arguments = rows.reshape(1, 2, 3, ROWS, STATES), masks.reshape(1, 2, 3, ROWS)
        assert np.array_equal(np.asarray(program(*arguments)).reshape(needed.shape), needed)
        lowered = program.lower(*arguments).as_text()
        assert "callback" not in lowered and re.search(r"call @inside.*xla_cpu_small_call", lowered)
        assert jax.config.jax_enable_x64 == x64


def test_the_form_for_a_gpu():
    rows, masks, needed = padded_sets(5)
    text = jax.export.export(jax.jit(jax.vmap(jaxprune.undominated)), platforms=["cuda"])(rows, masks).mlir_module()
    assert not re.search("callback|xla_cpu_small_call", re.sub(r"(?m)^#loc.*", "", text))
    with own_settings():
        assert np.array_equal(jax.jit(partial(traced._pruned, FLAT))(rows, masks, np.zeros(5)), needed)


def test_many_sets_of_a_few_rows_that_are_constants_of_a_program():
    rows = np.random.default_rng(0).random((20_000, 5, 2))
    keep = np.asarray(jax.jit(lambda flag: jax.vmap(jaxprune.undominated)(rows) & flag)(True))
    single = rows[:200].astype(np.float32)
    assert [np.flatnonzero(own).tolist() for own in keep[:200]] == [
        jaxprune.prune(own).indices.tolist() for own in single
    ]


def test_a_constant_inside_a_program():
    assert jax.eval_shape(lambda flag: jaxprune.undominated(np.eye(3)) & flag, True).shape == (3,)


def test_of_equal_rows_the_first_stays():
    rows, needed = planted_set(ROWS // 3, STATES)
    assert np.flatnonzero(jaxprune.undominated(np.tile(rows, (3, 1)))).tolist() == needed.tolist()


def test_an_epsilon_loses_no_more():
    rows, beliefs = planted_set(ROWS, STATES)[0], sample_beliefs(STATES)
    keep = np.asarray(jaxprune.undominated(rows, epsilon=0.1))
    assert 0 < keep.sum() < np.sum(jaxprune.undominated(rows))
    assert ((beliefs @ rows.T).max(1) - (beliefs @ rows[keep].T).max(1)).max() <= 0.1 + 1e-10


@pytest.mark.parametrize("offset", [0.0, 1e6])
def test_a_penalty_hides_no_row(offset):
    rows, needed = planted_set(ROWS, STATES)
    rows[np.setdiff1d(np.arange(ROWS), needed)[:7], 1] = -1e13
    assert np.asarray(jaxprune.undominated(rows + offset))[needed].all()


def test_a_penalty_in_every_row_hides_none():
    rows, needed = planted_set(ROWS, STATES - 1)
    assert np.asarray(jaxprune.undominated(np.column_stack([np.full(ROWS, -1e13), rows])))[needed].all()


def test_a_traced_row_that_is_not_finite_stays_and_covers_none():
    rows, needed = planted_set(ROWS, STATES)
    spare = np.setdiff1d(np.arange(ROWS), needed)[0]
    rows[spare] = np.inf
    with jax.enable_x64(True):
        assert np.flatnonzero(jax.jit(jaxprune.undominated)(rows)).tolist() == sorted([*needed, spare])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vectors": np.ones(3)}, r"shape \(3,\)"),
        ({"vectors": [["word"]]}, "real numbers"),
        ({"vectors": [[0.0, 1.0], [np.nan, 0.0]]}, "row 1, column 0"),
        ({"vectors": np.eye(3), "mask": [True, False]}, "mask must be 3 booleans"),
        ({"vectors": np.eye(3), "epsilon": -1}, "epsilon"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxprune.undominated(**arguments)


@pytest.mark.parametrize("call", [jaxprune.prune, lambda rows: jaxprune.prune_many(rows[None])])
def test_prune_on_a_traced_array_names_undominated(call):
    with pytest.raises(InputError, match="undominated"):
        jax.jit(call)(jnp.eye(3))
