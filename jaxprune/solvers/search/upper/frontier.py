"""Where to work on the upper bound: where its own policy spends its discounted time, and the bounds are far apart."""

import numpy as np

from jaxprune.arrays import Floats, Ints, spread
from jaxprune.bellman.beliefs.layout import groups
from jaxprune.bellman.beliefs.space import TERMS
from jaxprune.solvers.search.lower.dives import Visit
from jaxprune.solvers.search.lower.vectors import Lower
from jaxprune.solvers.search.upper.graph import Upper

_FAINTEST = 0.02  # of an equal share: less flow than this is not passed on
_DEEPER = 4  # times the least stake of a round, which an edge of a new belief needs to be followed in it too
_TEMPERATURE = 0.02  # of the gap: an action that far below the best gets 1/e of its share
_GREEDY_EVERY = 5
_CHECKED = 8  # beliefs whose lower bound is looked up again, for each that is added
_PATIENCE = 8  # steps of the flow that may reach nothing new


class Frontier:
    def __init__(self, upper: Upper, lower: Lower, steps: float, scale: float, needs_corners: bool) -> None:
        """So many `steps` count, with rewards of that `scale`. Corners are needed unless a known state stays known."""
        self.upper, self.lower, self.layout = upper, lower, upper.layout
        self._needs_corners = needs_corners
        self._occupancy = np.zeros((0, self.layout.num_actions))  # [N, A], as of the last round
        self._depths = np.zeros(0, np.int64)  # [N] the steps that the flow took to arrive
        self._temperature = _TEMPERATURE * min(1.0, 20 / steps)  # a long run has its gap from many steps
        self._rounds = 0
        self._widest = 2 * scale * steps  # of gaps, so that one with a penalty does not outweigh all else
        self._into_corners = np.zeros(self.layout.real.shape)  # [F, W] the flow that no known belief takes

    def plant(self) -> None:
        upper, beliefs, faces = self.upper, self.layout.root_beliefs, self.layout.root_faces
        roots = self._know(beliefs, faces)
        if not np.allclose(upper.nodes.beliefs[roots], beliefs, 1e-14, 0.0):  # a belief that is only near will not do
            roots = upper.nodes.count + np.arange(len(faces))
            upper.add(beliefs, faces, self.lower.best_at(beliefs, faces)[1])
        upper.roots = roots

    def weights(self) -> Floats:
        """How much [n] the gap at each of the first known beliefs counts at the start."""
        nodes, count = self.upper.nodes, len(self._occupancy)
        return self._occupancy.sum(1) * np.clip(nodes.values[:count] - nodes.lows[:count], 0.0, self._widest)

    def visits(self, count: int) -> list[Visit]:
        """The `count` known beliefs that matter most, by their distance from the start."""
        nodes, chosen = self.upper.nodes, _top(self.weights(), count)
        steps = [chosen[own] for own in groups(self._depths[chosen])]
        return [
            Visit(nodes.beliefs[own], nodes.faces[own], nodes.actions[own] > nodes.lows[own, None]) for own in steps
        ]

    def grow(self, count: int, enough: float) -> None:
        """Refresh the edges that matter most, and follow about `count` of them to new beliefs."""
        upper, nodes, edges = self.upper, self.upper.nodes, self.upper.edges
        self._rounds += 1
        if len(upper.visits):
            at = upper.visits[-len(upper.ceiling) :][self.layout.states] * (self.layout.states >= 0)
            self._know_corners(at, enough / count, count)
        self._occupancy, self._depths = self._flow()
        visited = _top(self.weights(), _CHECKED * count)
        nodes.lows[visited] = self.lower.best_at(nodes.beliefs[visited], nodes.faces[visited])[1]
        # An action that the lower bound had ruled out can matter after all, as when the rewards have changed.
        bare = (nodes.counts == 0) & (nodes.actions > nodes.lows[:, None] + enough) & upper.branches[nodes.faces, None]
        upper.expand(*np.divmod(_top((self._occupancy * bare).ravel(), _CHECKED * count), self.layout.num_actions))
        numbers, flows, stakes = self._stakes(0, self._occupancy, enough)
        stale, refreshed = stakes * (1 - edges.ages[numbers] / (nodes.count + 1)), count * edges.count // nodes.count
        upper.refresh(numbers[_top(stale, refreshed // 2 + 16)], 1)
        upper.refresh(numbers[_top(stale, refreshed // 16 + 16)], TERMS)
        numbers, flows, stakes = (part[~edges.followed[numbers]] for part in (numbers, flows, stakes))
        if not len(chosen := _top(stakes, count)):
            return
        least, first = max(stakes[chosen].min() * (len(chosen) == count), stakes.max() / count**2), nodes.count
        beliefs, children = self._follow(numbers[chosen])
        deeper, left = nodes.count, count
        if self._needs_corners:
            rest = max(0.0, float(flows @ (edges.chances[numbers] - edges.weights[numbers].sum(1))))
            self._visit_corners(numbers[chosen], flows[chosen], beliefs, rest, least, count)
        # A path that stays likely is followed further at once.
        while deeper > first and left > 0:
            arriving = np.bincount(children, flows[chosen] * edges.chances[numbers[chosen]], nodes.count)[first:]
            numbers, flows, stakes = self._stakes(first, arriving[:, None] * self._policy(first), enough)
            if not len(chosen := _top(np.where(stakes >= _DEEPER * least, stakes, 0.0), left)):
                return
            first, children = nodes.count, self._follow(numbers[chosen])[1]
            deeper, left = nodes.count, left - len(chosen)

    def _know(self, beliefs: Floats, faces: Ints) -> Ints:
        numbers, fresh = self.upper.find(beliefs, faces)
        if len(fresh):
            lows = self.lower.best_at(beliefs[fresh], faces[fresh])[1]
            self.upper.add(beliefs[fresh], faces[fresh], lows)
        return numbers

    def _follow(self, numbers: Ints) -> tuple[Floats, Ints]:
        """Make the successors [n, W] of those edges known, under the numbers [n] returned too."""
        upper = self.upper
        beliefs = np.concatenate([upper.space.beliefs(successors) for successors in upper.successors_of(numbers)])
        children = self._know(beliefs, upper.faces_after(numbers))
        upper.link(numbers, children, beliefs)
        return beliefs, children

    def _visit_corners(
        self, numbers: Ints, flows: Floats, beliefs: Floats, rest: float, least: float, count: int
    ) -> None:
        """Share out the flow `rest` that the corners get, as those edges do, and know the corners that matter."""
        upper, edges = self.upper, self.upper.edges
        covered = np.einsum("nm,nmw->nw", edges.weights[numbers, 1:], upper.nodes.beliefs[edges.terms[numbers, 1:]])
        left = flows[:, None] * np.maximum(beliefs * edges.chances[numbers, None] - covered, 0.0)
        self._into_corners *= 0.8
        np.add.at(self._into_corners, upper.faces_after(numbers), 0.2 * rest * left / (left.sum() or 1))
        self._know_corners(self._into_corners, least, count // 2)

    def _know_corners(self, flows: Floats, least: float, count: int) -> None:
        """At most `count` of those whose `flows` [F, W] times their gap are the `least` or more."""
        upper, layout = self.upper, self.layout
        is_new = (layout.states >= 0) & ~np.isin(layout.states, upper.nodes.corners)
        faces, places = np.divmod(_top((flows * is_new).ravel(), count), layout.width)
        corners = np.zeros((len(faces), layout.width))
        corners[np.arange(len(faces)), places] = 1.0
        gaps = upper.ceiling[layout.states[faces, places]] - self.lower.best_at(corners, faces)[1]
        worthwhile = flows[faces, places] * gaps >= least
        self._know(corners[worthwhile], faces[worthwhile])

    def _policy(self, first: int = 0) -> Floats:
        """[n, A] from that belief on. Nearly best actions get a share, since they will be the best next."""
        nodes = self.upper.nodes
        values = nodes.actions[first:]
        best = values.max(1, keepdims=True)
        # Some rounds are all but greedy, since shares fade along a chain of near ties, and the bound does not.
        temperature = self._temperature * (1e-3 if self._rounds % _GREEDY_EVERY == 0 else 1.0)
        reach = temperature * np.clip(best - nodes.lows[first:, None], 1e-300, self._widest)
        with np.errstate(over="ignore"):
            shares = np.exp(np.maximum((values - best) / reach, -30.0))
        return shares / shares.sum(1, keepdims=True)  # type: ignore[no-any-return]

    def _stakes(self, first: int, occupancy: Floats, enough: float) -> tuple[Ints, Floats, Floats]:
        """The edges that `occupancy` [n, A] from belief `first` on uses, their flow, and that times the gap."""
        nodes, (rows, actions) = self.upper.nodes, np.nonzero(occupancy > 1e-4 * _FAINTEST / self.upper.nodes.count)
        gaps = np.minimum(nodes.actions[first + rows, actions] - nodes.lows[first + rows] - enough, self._widest)
        owners, offsets = spread(nodes.counts[first + rows, actions] * (gaps > 0))
        numbers, flows = nodes.firsts[first + rows, actions][owners] + offsets, occupancy[rows, actions][owners]
        return numbers, flows, flows * self.upper.edges.chances[numbers] * gaps[owners]

    def _flow(self) -> tuple[Floats, Ints]:
        """Push the start's weight along the edges: to the successor itself where it is known, else to its terms."""
        upper, nodes, edges = self.upper, self.upper.nodes, self.upper.edges
        policy, faintest, depths = self._policy(), _FAINTEST / nodes.count, np.full(nodes.count, -1)
        pending = np.bincount(upper.roots, self.layout.root_weights, nodes.count).astype(float)
        passed, corners = np.zeros(nodes.count), np.flatnonzero(nodes.corners >= 0)
        pending[corners] += self._into_corners[nodes.faces[corners], nodes.beliefs[corners].argmax(1)]
        solved = upper.visits[: -len(upper.ceiling)]
        solved = np.minimum(np.append(solved, np.zeros(nodes.count - len(solved))), 10.0)
        pending[corners] += solved[corners]
        step = deepest = 0
        while step <= deepest + _PATIENCE and len(active := np.flatnonzero(pending > faintest + passed / 10)):
            if len(fresh := active[depths[active] < 0]):
                depths[fresh] = deepest = step
            flows, step = pending[active, None] * policy[active], step + 1
            passed[active] += pending[active]
            pending[active] = 0.0
            rows, actions = np.nonzero(flows > faintest / policy.shape[1])
            owners, offsets = spread(nodes.counts[active[rows], actions])
            numbers = nodes.firsts[active[rows], actions][owners] + offsets
            weights = edges.weights.take(numbers, axis=0) * flows[rows, actions][owners, None]
            weights[edges.followed[numbers], 1:] = 0.0
            pending += np.bincount(edges.terms.take(numbers, axis=0).ravel(), weights.ravel(), nodes.count)
            upper.space.spend(5e-8 * len(numbers))
        return np.maximum(passed + pending, solved)[:, None] * policy, np.where(depths < 0, step, depths)


def _top(scores: Floats, count: int) -> Ints:
    """The places, in rising order, of at most `count` of the highest `scores` that are above zero."""
    places = np.flatnonzero(scores > 0)
    if len(places) <= count:
        return places
    return np.sort(places[np.argpartition(-scores[places], count)[:count]])
