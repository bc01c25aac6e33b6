"""`Ops` for a GPU, which waits for the host at each turn of a loop whose length it does not know.

Every lane takes every step, and loops run to a length that is fixed in advance.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxprune.kernels.jax_ops import JaxOps
from jaxprune.kernels.ops import Array, State

_STEPS_UNSEEN = 16  # between two looks at whether any lane still runs


class FlatOps(JaxOps):
    def set_by_set(self, count: Array, step: Callable[..., tuple], shared: Any, own: Any, *given: Any) -> tuple:
        return step(shared, own, *given)

    def if_needed(self, condition: Array, step: Callable[[State], State], state: State) -> State:
        return step(state)

    def at_least(self, turns: Array, most: int, step: Callable[[Array, State], State], state: State) -> State:
        return lax.fori_loop(0, most, step, state) if most else state

    def repeat(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State, few: int
    ) -> State:
        return step(state) if few == 1 else lax.fori_loop(0, few, lambda _, state: step(state), state)

    def until_done(self, step: Callable[[Any], Any], state: Any, most_steps: int) -> Any:
        def several(state: Any) -> Any:
            return lax.fori_loop(0, _STEPS_UNSEEN, lambda _, state: step(state), state)

        return super().until_done(several, state, -(-most_steps // _STEPS_UNSEEN))

    def support(self, weights: Array, most: int, least: float) -> tuple[Array, Array]:
        values, places = lax.top_k(weights, most)
        return places.astype(jnp.int64), values * (values > least)

    def for_chosen(
        self, ranks: Array, chunk: int, step: Callable[..., Any], state: State, inputs: tuple, outputs: tuple
    ) -> tuple[State, tuple]:
        live = ranks > 0
        state, results = step(state, live, *inputs)
        return state, tuple(
            jnp.where(live.reshape(live.shape + (1,) * (output.ndim - 2)), result.astype(output.dtype), output)
            for output, result in zip(outputs, results, strict=True)
        )


FLAT_OPS = FlatOps()
