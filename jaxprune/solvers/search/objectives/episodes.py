"""What the structure of an undiscounted model says: where its runs end, where they can loop, and what a graph earns.

Axis letters: S states, A actions, K nodes, P pairs of a node and a state.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask
from jaxprune.bellman.beliefs.layout import FAINTEST
from jaxprune.bellman.chain import exact_model, leading_to
from jaxprune.bellman.decisions import Process, end_components, without_rare
from jaxprune.bellman.graph import Graph
from jaxprune.errors import InputError
from jaxprune.formats.models.storm.loops import Choices
from jaxprune.model.names import quote
from jaxprune.model.pomdp import POMDP
from jaxprune.model.scale import reward_scale
from jaxprune.model.sparse import ByAction, SparseMatrix
from jaxprune.policy.faces import FacePolicy
from jaxprune.runtime.context import Context
from jaxprune.solvers.search.lower.equations import at_least

_RARE = 1e-30  # a loop that is left with such a chance lasts long enough for the faintest ones to count


class Episodes:
    """`cut` is the rescaled model without the ended states, whose rows lack the chance `exits` [A, S] of ending.

    Its beliefs are conditioned on a run that still goes on, which is all that decisions depend on.
    """

    def __init__(self, model: POMDP) -> None:
        """Raises `InputError` if the fully observed problem can earn for ever, or hinges on the faintest chances."""
        self.given = model
        self.model, rewards, choices = _not_too_faint(model), model.finite_rewards, Choices(model.transitions)
        self.reached = choices.reached(model.start > 0, model.allowed)  # [S]
        self.ended = ~leading_to(model, ((rewards != 0) | ~model.allowed).any(0))  # [S] where nothing matters any more
        self.cut, self.exits = _until(self.model, self.ended | ~self.reached)
        self.revealed = process = Process.of(self.cut, reward_scale(model), self.exits)
        looping = end_components(process.owners, process.moves, process.exits == 0)[1]
        if (earning := looping & (process.rewards > 0)).any():
            raise InputError(_endless_reward(model, *np.argwhere(model.allowed)[earning.argmax()]))
        self._check_faint_loops()
        self.free = np.zeros(model.allowed.shape, bool)  # [A, S] on a loop that costs nothing
        self.free[model.allowed] = end_components(process.owners, process.moves, looping & (process.rewards == 0))[1]
        safe = self.ended | self.free.any(0)
        self.is_doomed = not (safe | choices.sure_of(safe, model.allowed).any(0))[model.start > 0].all()
        self.floor = np.where(self.ended | (model.signed_rewards.min() >= 0), 0.0, -np.inf)  # [S] of any policy

    @property
    def is_chance(self) -> bool:
        """Whether no step pays or costs more than its chance of ending the run, so that no total is beyond 1.

        That is how a goal is paid, and what is left between the two is only the rounding of that reward.
        """
        model, one = exact_model(self.given), 1 + self.revealed.rounding
        exits = np.array([moves.dot(self.ended.astype(float)) for moves in model.transitions])  # from every state
        return bool((np.abs(model.finite_rewards) <= one * exits).all() and model.start.sum() <= one)

    def evaluated(self, policy: FacePolicy, enough: float, context: Context, work: float = math.inf) -> FacePolicy:
        """The same graph, with what each node is proven to earn. Raises ValueError unless it is a controller."""
        size, count, successors = self.model.num_states, len(policy.actions), policy.successors
        if successors is None or not 0 <= successors.min() <= successors.max() < count:
            raise ValueError("the policy is not a controller")
        nodes = np.split(np.arange(count)[:, None], policy.offsets[1:-1])
        keys = np.concatenate([(size * own + states).ravel() for own, states in zip(nodes, policy.faces, strict=True)])
        if (np.diff(keys) <= 0).any():
            raise ValueError("the states of a face are out of order")
        claimed = np.concatenate([block.ravel() for block in policy.blocks])
        values = self.at_least(Graph.of(policy.actions, successors), keys, claimed, 1.0, enough, context, work)
        pieces = np.split(values, np.cumsum([block.size for block in policy.blocks])[:-1])
        blocks = [piece.reshape(block.shape) for piece, block in zip(pieces, policy.blocks, strict=True)]
        return FacePolicy(size, policy.faces, blocks, policy.actions, successors, self.floor)

    def at_least(
        self, graph: Graph, keys: Ints, guess: Floats, discount: float, enough: float, context: Context, work: float
    ) -> Floats:
        """As `lower.equations.at_least`, with no work spent on the states that cannot matter."""
        states = keys % self.model.num_states
        values, live = self.floor[states], (self.reached & ~self.ended)[states]
        if live.any():
            earned = at_least(self.model, graph, keys[live], guess[live], discount, enough, context, work)
            values[live] = np.maximum(earned, values[live])
        return values

    def _check_faint_loops(self) -> None:
        """The search raises the faintest chances, which changes where a run ends if it can wait for them."""
        model, process = self.given, self.revealed
        counts = [np.bincount(each.rows[each.values < FAINTEST], minlength=len(each)) for each in model.transitions]
        faint = np.array(counts)[model.allowed] > 0
        if not faint.any():
            return
        waiting = (process.exits < _RARE) & (process.rewards >= 0)
        if (faint := faint & end_components(process.owners, without_rare(process.moves, _RARE), waiting)[1]).any():
            action, state = np.argwhere(model.allowed)[faint.argmax()]
            raise InputError(
                f"with discount 1, action {quote(model.action_names[action])} in state "
                f"{quote(model.state_names[state])} is on a loop where a run can wait for a chance below {FAINTEST:g}, "
                "which is too small to compute with: set such chances to 0, or give a horizon or a lower discount"
            )


def _endless_reward(model: POMDP, action: int, state: int) -> str:
    paid = f"{'costs' if model.cost else 'pays'} {model.rewards[action, state]:.6g}"
    return (
        f"with discount 1, values need not converge, since action {quote(model.action_names[action])} {paid} in state "
        f"{quote(model.state_names[state])}, on a loop that an agent who sees the state can repeat for ever: "
        "give a horizon or a lower discount, or name a goal"
    )


def _not_too_faint(model: POMDP) -> POMDP:
    """With its chances as the search's tables have them."""

    def raised(matrices: Sequence[SparseMatrix]) -> ByAction:
        faint = {each for each in matrices if each.values.min(initial=1.0) < FAINTEST}
        return ByAction(
            replace(each, values=each.values.clip(FAINTEST)) if each in faint else each for each in matrices
        )

    changed = copy.copy(model)
    changed.transitions, changed.likelihoods = raised(model.transitions), raised(model.likelihoods)
    return changed


def _until(model: POMDP, ended: Mask) -> tuple[POMDP, Floats]:
    """The rescaled model without its moves from or to the `ended` states [S], and the chance [A, S] that rows lack."""
    cut = exact_model(model)
    exits = np.where(ended, 1.0, [moves.dot(ended.astype(float)) for moves in cut.transitions])
    kept = [~ended[moves.rows] & ~ended[moves.columns] for moves in cut.transitions]
    cut.transitions = ByAction(
        SparseMatrix(moves.shape, moves.rows[own], moves.columns[own], moves.values[own])
        for moves, own in zip(cut.transitions, kept, strict=True)
    )
    cut.rewards = np.where(ended & model.allowed, 0.0, model.rewards)
    return cut, exits
