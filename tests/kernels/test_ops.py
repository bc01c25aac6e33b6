"""Every compiled form of the array operations agrees with NumPy's."""

import inspect
from collections import namedtuple

import jax
import numpy as np
import pytest

from jaxprune.kernels.flat_ops import FLAT_OPS
from jaxprune.kernels.jax_ops import JAX
from jaxprune.kernels.native_ops import NATIVE_OPS
from jaxprune.kernels.ops import NUMPY, Ops, Scores
from jaxprune.runtime.compiled import own_settings

Countdown = namedtuple("Countdown", "left running")


def cases(sets):
    """By name, each operation on `sets` sets with one lane, as a function of the operations and of seeded arrays."""
    rng = np.random.default_rng(sets)
    arrays = {
        "table": rng.normal(size=(64, 32)),
        "line": rng.normal(size=(sets, 32)),
        "body": rng.normal(size=(sets, 16, 32)),
        "places": rng.permutation(16)[: 2 * sets].reshape(2, sets),
        "rows": rng.permuted(np.tile(np.arange(32), (sets, 1)), axis=1),
        "count": np.arange(sets) + 37,
    }

    def top_rows(ops, a):
        scores = a["table"].reshape(1, 1, -1)[..., :128] + ops.xp.zeros((sets, 1, 1))
        scoring = Scores(lambda turn, size: ops.block(scores, turn * size, size, 2) + 0, 128, 32)
        rows, values = ops.top_rows(scoring, a["count"], a["places"][0][:, None], 8)
        return ops.pick(rows, ops.peak(values[:, 0])[:, None, None]), values.max(-1)

    def support(ops, a):
        places, weights = ops.support(a["line"], 16, 0.8)
        return ((places[..., None] == np.arange(32)) * weights[..., None]).sum(1)

    def for_chosen(ops, a):
        def step(total, live, own):
            return total + (own * live).sum(), (2 * own,)

        lanes = a["line"][:, : 1 if sets == 1 else 8]
        return [ops.for_chosen(sign * lanes > 0, lanes.shape[1], step, 0.0, (lanes,), (lanes + 1,)) for sign in (1, -1)]

    def until_done(ops, a):
        def step(state):
            return Countdown(state.left - state.running, state.left - state.running > 0)

        return ops.until_done(step, Countdown(a["count"] + 0, a["count"] > 0), 64).left

    def set_by_set(ops, a):
        return ops.set_by_set(
            sets, lambda total, own, given: (total + given.sum(), own * given), 0.0, a["line"], a["rows"]
        )

    def columns_in_tiles(ops, a):
        return ops.put_columns(a["table"].reshape(4, 32, 16) + 0, 3 * a["places"][0], a["line"])

    return arrays, {
        "while_loop": lambda ops, a: ops.while_loop(lambda n: n < 1000, lambda n: 2 * n, a["count"][0]),
        "fori_loop": lambda ops, a: ops.fori_loop(2, a["count"][0], lambda turn, n: n + turn, 0),
        "when": lambda ops, a: [ops.when(a["count"][0] > bar, lambda x: -x, a["line"]) for bar in (0, 99)],
        "if_needed": lambda ops, a: ops.if_needed(a["line"].min() < 0, abs, a["line"]),
        "at_least": lambda ops, a: ops.at_least(a["count"][0], 50, lambda turn, n: n + (turn < a["count"][0]), 0),
        "repeat": lambda ops, a: ops.repeat(lambda n: n > 9, lambda n: n // 2, a["count"][0], 2),
        "once": lambda ops, a: ops.once((a["line"], a["rows"])),
        "set_by_set": set_by_set,
        "block": lambda ops, a: ops.block(a["table"], a["places"][0, 0], 5, 1),
        "put_block": lambda ops, a: ops.put_block(a["table"] + 0, a["count"][0], a["line"]),
        "put_runs": lambda ops, a: ops.put_runs(a["table"] + 0, 3 * a["places"][0], a["body"][:, :3]),
        "put_columns": columns_in_tiles,
        "put": lambda ops, a: ops.put(a["table"] + 0, a["rows"][0, :16], a["body"][0]),
        "add_at": lambda ops, a: ops.add_at(a["line"][0] + 0, a["rows"][0] // 3, a["table"][0]),
        "take": lambda ops, a: (ops.take(a["table"], a["rows"]), ops.take(a["table"], a["count"])),
        "peak": lambda ops, a: (
            ops.peak(a["line"]),
            ops.peak(a["line"] - 9),
            ops.peak(ops.xp.minimum(a["rows"] - 31.0, 0)),
        ),
        "pick": lambda ops, a: ops.pick(a["body"], a["places"].T),
        "entry": lambda ops, a: ops.entry(a["body"], a["places"][0]),
        "column": lambda ops, a: ops.column(a["body"], a["places"][0]),
        "columns": lambda ops, a: ops.columns(a["body"][:, : 1 if sets == 1 else 16], a["rows"]),
        "cells": lambda ops, a: ops.cells(a["table"], 2 * a["rows"], a["rows"][:, :8]),
        "divmod": lambda ops, a: ops.divmod(a["rows"], a["places"][0, :, None] + 1),
        "chosen_first": lambda ops, a: ops.chosen_first(a["line"] > 0.5, 8),
        "ranks": lambda ops, a: ops.ranks(a["line"][:, : 1 if sets == 1 else 32] > 0),
        "folded": lambda ops, a: (ops.folded(a["line"], 12), ops.folded(a["table"].reshape(1, -1), 8)),
        "total": lambda ops, a: (ops.total(a["line"]), ops.total(a["line"] > 0), ops.total(a["line"][:, :5])),
        "highest": lambda ops, a: (ops.highest(a["line"]), ops.highest(a["line"] - 9)),
        "column_maxima": lambda ops, a: ops.column_maxima(a["body"], a["line"][:, :16]),
        "highest_sums": lambda ops, a: ops.highest_sums(a["line"][:, None, :16], a["body"]),
        "highest_sums_at": lambda ops, a: ops.highest_sums_at(a["line"][:1], a["table"], a["rows"][:1]),
        "until_done": until_done,
        "eliminated": lambda ops, a: ops.eliminated(a["body"] + 0, *a["places"], a["line"][:, :16], a["line"]),
        "order": lambda ops, a: (ops.order(a["line"]), ops.order(a["rows"] // 5)),
        "running_max": lambda ops, a: ops.running_max(a["line"]),
        "weighted_sum": lambda ops, a: ops.weighted_sum(a["table"], a["rows"], a["line"] * (np.arange(32) < 13))(7),
        "depth": lambda ops, a: ops.depth(a["line"] * (np.arange(32) < 13)),
        "support": support,
        "leaders": lambda ops, a: ops.pick(a["line"], ops.leaders(a["line"], 8)).max(1),
        "top_rows": top_rows,
        "for_chosen": for_chosen,
    }


def test_no_operation_is_left_out():
    assert cases(1)[1].keys() == {name for name, _ in inspect.getmembers(Ops, inspect.isfunction)}


@pytest.mark.parametrize(("ops", "sets"), [(JAX, 3), (FLAT_OPS, 3), (NATIVE_OPS, 1)], ids=["looped", "flat", "native"])
def test_each_form_agrees_with_numpy(ops, sets):
    arrays, operations = cases(sets)
    with own_settings():
        found = jax.jit(lambda arrays: {name: run(ops, arrays) for name, run in operations.items()})(arrays)
    for name, run in operations.items():
        for ours, wanted in zip(*map(jax.tree.leaves, (found[name], run(NUMPY, arrays))), strict=True):
            assert np.shape(ours) == np.shape(wanted), name
            np.testing.assert_allclose(ours, wanted, atol=1e-12, err_msg=name)
