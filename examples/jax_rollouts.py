"""Roll out 10,000 episodes of a solved POMDP in one compiled call.

`solution.as_jax()` is a pytree, so it passes through `jit`, `vmap` and `scan` like any array. The world here is the
model itself; any simulator written in JAX can take its place.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprune


class World(NamedTuple):
    transitions: jax.Array  # [A, S, S']
    observations: jax.Array  # [A, S', Z]
    rewards: jax.Array  # [A, S]
    discount: float


def world_of(model: jaxprune.POMDP) -> World:
    tables = np.asarray(model.transitions), model.observations, model.rewards
    return World(*map(jnp.asarray, tables), model.discount)


def episode(rule: Any, world: World, steps: int, key: jax.Array) -> jax.Array:
    """The discounted return of one episode."""

    def step(carry: tuple[jax.Array, jax.Array], inputs: tuple[jax.Array, jax.Array]) -> Any:
        (state, belief), (time, keys) = carry, inputs
        steps_to_go = None if rule.horizon is None else rule.horizon - time
        action = rule.action(belief, steps_to_go=steps_to_go)
        following = jax.random.categorical(keys[0], jnp.log(world.transitions[action, state]))
        observation = jax.random.categorical(keys[1], jnp.log(world.observations[action, following]))
        reward = world.discount**time * world.rewards[action, state]
        return (following, rule.update(belief, action, observation)), reward

    first, later = jax.random.split(key)
    start = jax.random.categorical(first, jnp.log(rule.start)), rule.start
    return jax.lax.scan(step, start, (jnp.arange(steps), jax.random.split(later, (steps, 2))))[1].sum()


@partial(jax.jit, static_argnames=("episodes", "steps"))
def rollouts(rule: Any, world: World, key: jax.Array, episodes: int, steps: int) -> jax.Array:
    """The returns [episodes]."""
    return jax.vmap(partial(episode, rule, world, steps))(jax.random.split(key, episodes))


def main() -> None:
    model = jaxprune.read_model(Path(__file__).with_name("vineyard.POMDP"))
    solution = jaxprune.solve(model, tolerance=0.01)
    steps = int(np.log(1e-4) / np.log(model.discount))
    returns = rollouts(solution.as_jax(), world_of(model), jax.random.key(0), 10_000, steps)
    error = returns.std() / len(returns) ** 0.5
    print(f"{len(returns):,} episodes of {steps} steps earn {returns.mean():.2f} ± {error:.2f}.")
    print(f"The solution promises {solution.value():.2f}.")


if __name__ == "__main__":
    main()
