"""One job of `gpu-rehearsal`, in a process of its own. It runs on the jaxprune that PYTHONPATH names."""

import importlib.util
import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax import lax

import jaxprune

_MEMORY = 84_929_347_584
_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "block_dim_limit_x": (1 << 31) - 1,
    "block_dim_limit_y": (1 << 16) - 1,
    "block_dim_limit_z": (1 << 16) - 1,
}

Outcome = tuple[str, bool, jaxprune.Stats]  # a title, whether the answer is right, and the counts


def job(name: str, file: str, horizon: int, seed: int) -> Outcome:
    """Each answer is compared with one that needs no pruning, or with NumPy's."""
    rng, devices = np.random.default_rng(seed), jax.devices()

    def envelope(vectors: np.ndarray) -> np.ndarray:
        return (np.random.default_rng(0).dirichlet(np.full(vectors.shape[1], 0.3), 500) @ vectors.T).max(1)

    def agree(found: np.ndarray, *factors: np.ndarray, within: float = 0.0) -> bool:
        return bool(np.abs(sum(map(envelope, factors)) - envelope(found)).max() <= within + 1e-9)

    if name == "sphere":
        first, second = (rows / np.linalg.norm(rows, axis=1)[:, None] for rows in abs(rng.normal(size=(2, 150, 6))))
        sums = jaxprune.cross_sum(first, second, devices=devices)
        return "Sums of two sets of 150 x 6 on a sphere", agree(sums.vectors, first, second), sums.stats
    if name == "solve":
        solve = partial(jaxprune.solve, jaxprune.read_model(file), horizon=horizon)
        solution = solve(devices=devices)
        return f"An exact solve to horizon {horizon}", agree(solution.vectors, solve().vectors), solution.stats
    if name == "small sets":
        sets = [rng.random((rng.integers(20, 301), 6)) for _ in range(2000)]
        results = jaxprune.prune_many(sets, devices=devices)
        return "2,000 small sets", all(map(agree, (own.vectors for own in results), sets)), results[0].stats
    if name == "search":
        lower, upper, stats = import_module("benchmarks.search").eighteen_rounds(devices)
        return "18 rounds of the search on rock_sample(7, 8)", lower <= 27.25 and upper >= 23.10, stats
    if name == "controller":
        model = jaxprune.models.maze(2, 3)
        found = jaxprune.bounded_policy_iteration(model, nodes=4, devices=devices)
        highest = jaxprune.solve(model, scope="start", tolerance=0.1).upper_bound
        return "Bounded policy iteration", found.value <= highest, found.stats
    if name == "wide":
        solve = partial(jaxprune.solve, jaxprune.models.maze(6, 6), horizon=5, epsilon=0.01, algorithm="witness")
        solution, other = solve(devices=devices), solve()
        return (
            "Witness on a maze",
            agree(solution.vectors, other.vectors, within=solution.error_bound + other.error_bound),
            solution.stats,
        )
    rows = import_module("benchmarks.vector_sets").planted(*((1500, 200) if name == "dense" else (150, 10)), seed)
    result = jaxprune.prune(rows, method="auto" if name == "dense" else "new", devices=devices)
    title = "planted 1,500 x 200" if name == "dense" else "The method `new`"
    return title, np.array_equal(result.indices, jaxprune.prune(rows).indices), result.stats


def counting_predicates(counts: Counter[str]) -> dict[str, Callable[..., Any]]:
    """Stand-ins for the loops of `lax`. On a GPU, each test of a condition that is not static waits for the host."""
    honest_while, honest_fori, honest_cond = lax.while_loop, lax.fori_loop, lax.cond

    def wait() -> None:
        jax.debug.callback(lambda: counts.update(["predicates"]))

    def waiting(step: Callable[..., Any]) -> Callable[..., Any]:
        wait()
        return lambda *state: wait() or step(*state)

    def fori_loop(start: Any, stop: Any, step: Callable[..., Any], state: Any) -> Any:
        is_static = not any(isinstance(end, jax.core.Tracer) for end in (start, stop))
        return honest_fori(start, stop, step if is_static else waiting(step), state)

    return {
        "while_loop": lambda goes_on, step, state: honest_while(goes_on, waiting(step), state),
        "fori_loop": fori_loop,
        "cond": lambda *arguments: wait() or honest_cond(*arguments),
    }


def for_an_h100(keys: list[Any], compile_kernel: Callable[[Any], Any]) -> list[tuple[str, float, float]]:
    """Each kernel's name, the seconds that it takes XLA's GPU compiler, and the megabytes that it needs."""
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        return []
    from jax.experimental.topologies import get_topology_desc

    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    versions = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    target = f'platform_name: "CUDA" device_description_str: "NVIDIA H100" {versions} gpu_device_info {{ {card} }}'
    device, found = get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0], []
    # One shape of each kernel: the last is the largest.
    for name, key in {dict(key.static).get("stage", key.kernel.__name__): key for key in keys}.items():
        began = time.perf_counter()
        memory = compile_kernel(key._replace(device=device)).memory_analysis()
        found.append(
            (name, time.perf_counter() - began, (memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 1e6)
        )
    return found


def main(name: str, file: str, horizon: int, seed: int, released: bool) -> dict[str, Any]:
    is_earlier = not importlib.util.find_spec("jaxprune.runtime")
    compiled, counts = import_module(f"jaxprune.{'devices' if is_earlier else 'runtime'}.compiled"), Counter[str]()

    def start(self: Any, *arguments: Any, honest: Any = compiled.CompiledBackend.__init__) -> None:
        honest(self, *arguments)
        self.platform = "gpu"

    with ExitStack() as stack:
        stack.enter_context(patch.multiple(lax, **counting_predicates(counts)))
        stack.enter_context(
            patch.multiple(compiled.CompiledBackend, __init__=start, free_bytes=lambda _: _MEMORY * 3 // 4)
        )
        title, right, stats = job(name, file, horizon, seed)
        jax.effects_barrier()
    with compiled.own_settings():
        h100 = [] if released else for_an_h100(list(compiled._loaded), compiled.compile_kernel)
    found = {"title": title, "right": bool(right), "launches": stats.launches, "fetches": stats.synchronisations}
    return found | {"predicates": counts["predicates"], "h100": h100}


if __name__ == "__main__":
    print(json.dumps(main(*json.loads(sys.argv[1]))))
