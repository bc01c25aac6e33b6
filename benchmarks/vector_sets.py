"""Random vector sets, as in the paper's Table 1. The paper gives sizes and "roughly 30% undominated", no generator."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np

import jaxprune
from benchmarks.harness import (
    LP_COLUMNS,
    baseline_module,
    chosen,
    header,
    lp_cells,
    print_mean,
    row,
    shares,
    timed,
    verdict,
)

SIZES = [(5000, 500), (10000, 500), (5000, 1000), (10000, 1000)]


def planted(count: int, states: int, seed: int) -> np.ndarray:
    """[count, states]: 30% are uniform; each other row mixes one to four of them and lies up to 0.1 lower."""
    rng, needed = np.random.default_rng(seed), round(0.3 * count)
    rows = rng.random((count, states))
    rows[needed:] *= -0.1
    weights = rng.exponential(size=(count - needed, 4)) * (np.arange(4) <= rng.integers(4, size=(count - needed, 1)))
    for share in (weights / weights.sum(1, keepdims=True)).T:
        rows[needed:] += share[:, None] * rows[rng.integers(needed, size=len(share))]
    return rows[rng.permutation(count)]


def lifted(count: int, states: int, seed: int) -> np.ndarray:
    """[count, states]: uniform rows, each raised by up to 1.4. Many are close calls with long proofs."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 1.4, (count, 1)) + rng.random((count, states))


def uniform(count: int, states: int, seed: int) -> np.ndarray:
    """[count, states]: few rows are needed."""
    return np.random.default_rng(seed).random((count, states))


def sphere(count: int, states: int, seed: int) -> np.ndarray:
    """[count, states] in the positive orthant: every row is needed, unless rounding hides its lead."""
    rows = abs(np.random.default_rng(seed).normal(size=(count, states)))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def named_sets(sizes: list[tuple[int, int]]) -> dict[str, Callable[[int], np.ndarray]]:
    """Both kinds of set at those sizes, each as a function of the seed."""
    return {
        f"{make.__name__} {count:,} x {states:,}": partial(make, count, states)
        for make in (planted, lifted)
        for count, states in sizes
    }


def table1(options: Namespace) -> None:
    """the columns of Table 1 for every method, at sizes where all finish"""
    header("Set", "Method", "Seconds", *LP_COLUMNS)
    sizes = {f"{count:,} x {states}": (count, states) for count, states in [(500, 100), (1000, 200)]}
    for name in chosen(options, sizes):
        rows, kept = planted(*sizes[name], options.seed), set()
        for method in ("lark", "ws", "iws", "new", "auto"):
            seconds, result = timed(jaxprune.prune, rows, method=method)
            row(name, method, seconds, *lp_cells(result.stats))
            kept.add(result.indices.tobytes())
        assert len(kept) == 1, "the methods disagree"


def against_baseline(options: Namespace) -> None:
    """Table 1's sizes against the baseline, on the jitted kernels, in a warm process on a fresh seed"""
    import jax

    prune = partial(jaxprune.prune, devices=jax.devices())  # by default, the smaller sets would stay on NumPy
    header("Set", "Kept", "Same rows", "Baseline s", "jaxprune s", "Speed-up", "Settled by")
    reference, sets, speedups = _reference(options), named_sets(SIZES), []
    for name in chosen(options, sets):
        prune(sets[name](options.seed + 1000))
        rows = sets[name](options.seed)
        (seconds, result), (slow, kept) = timed(prune, rows), timed(reference, rows)
        speedups.append(slow / seconds)
        same = verdict(np.array_equal(kept, result.indices))
        row(name, len(kept), same, slow, seconds, f"{speedups[-1]:.1f}x", shares(result.stats.settled_by))
    print_mean(speedups)


def small_sets(seed: int, count: int = 500) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return [rng.random((rng.integers(20, 301), 6)) for _ in range(count)]


def batch(options: Namespace) -> None:
    """500 uniform sets of 20 to 300 vectors in 6 dimensions, against a loop over the baseline"""
    reference, sets = _reference(options), small_sets(options.seed)
    jaxprune.prune_many(small_sets(options.seed + 1000))
    seconds, results = timed(jaxprune.prune_many, sets)
    slow, kept = timed(lambda: [reference(rows) for rows in sets])
    same = all(np.array_equal(rows, result.indices) for rows, result in zip(kept, results, strict=True))
    header("Same rows", "Baseline s", "jaxprune s", "Speed-up", "Settled by")
    row(verdict(same), slow, seconds, f"{slow / seconds:.1f}x", shares(results[0].stats.settled_by))


def inside_jax(options: Namespace) -> None:
    """`undominated` under jit and vmap on 2,000 padded sets of up to 300 x 6, beside a warm `prune_many`"""
    import jax

    sets = small_sets(options.seed, 2000)
    padded = np.stack([np.pad(rows, [(0, 300 - len(rows)), (0, 0)], constant_values=np.nan) for rows in sets])
    jaxprune.prune_many(small_sets(options.seed + 1000, 2000))
    slow, results = timed(jaxprune.prune_many, sets)
    with jax.enable_x64(True):
        function = jax.jit(jax.vmap(jaxprune.undominated))
        calls = [timed(lambda: np.asarray(function(padded, np.isfinite(padded[..., 0])))) for _ in range(2)]
    (first, _), (seconds, keep) = calls
    complete = all(own[result.indices].all() for own, result in zip(keep, results, strict=True))
    kept = f"{keep.sum():,} against {sum(len(result.indices) for result in results):,}"
    header("First call s", "Second call s", "prune_many s", "Kept", "Every row of prune_many")
    row(first, seconds, slow, kept, verdict(complete))


def _reference(options: Namespace) -> Callable[[np.ndarray], np.ndarray]:
    baseline = baseline_module(options)
    return baseline.prune if baseline else lambda rows: jaxprune.prune(rows, method="new").indices
