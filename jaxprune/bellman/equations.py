"""The linear equations of a Markov chain with rewards: `values = rewards + discount * step @ values`.

A value of -inf means that a forbidden action may come. Without a discount, every row of the step sums to 1, or is
empty and ends the run. Axis letters: P unknowns, each a pair of a node and a state.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import matmul
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Mask

_ROUNDING = 1e-14  # of the terms that make up a value
_NEARLY_ONE = 1 - 1e-8  # beyond this contraction, even a residual that is only rounding must be counted
_LEAK = 1e-9
_CALL_CELLS = 20_000  # what the calls of one product cost, however small it is
_KRYLOV_TURNS = 200
_FACTORED_CELLS = 2e5
_MOST_FAILURES = 10


class Equations:
    """The step is the product of `factors`: dense, SciPy's, or anything with `@`, `T`, `shape` and `size`.

    `poll` is called before each product, and may raise. All calls together multiply about `work` cells at most.
    Rewards [..., P] may hold several tables, and infinities.
    """

    def __init__(
        self, factors: Sequence[Any], discount: Any, poll: Callable[[], None] = lambda: None, work: float = math.inf
    ) -> None:
        self._factors, self._discount, self._poll, self._work = factors, discount, poll, work
        self._size, self._cells = factors[0].shape[0], sum(factor.size for factor in factors)

    def ahead(self, values: Floats, forward: bool = False) -> Floats:
        """The discounted expectation [P] of finite values [P] one step later; or `forward`, the mass one step later."""
        self._poll()
        self._work -= self._cells + _CALL_CELLS
        if forward:
            return reduce(lambda mass, factor: factor @ mass, self._transposed, self._discount * values)
        return self._discount * reduce(lambda later, factor: factor @ later, self._factors[::-1], values)  # type: ignore[no-any-return]

    def may_reach(self, targets: Mask) -> Mask:
        """The unknowns [P] from which one of `targets` [P] may come while it counts. No small chance is lost."""
        found = fresh = targets
        while fresh.any() and not found.all():
            self._poll()
            for factor in self._factors[::-1]:
                fresh = factor @ fresh.astype(float) > 0
            fresh &= ~found & (self._discount > 0)
            found = found | fresh
        return found

    def values(self, rewards: Floats, guess: Floats | None = None, enough: float = 0.0) -> Floats:
        """[..., P], with a residual of at most `enough` or rounding. A total that has no limit is NaN."""
        if rewards.ndim > 1:
            return np.array([self.values(table, None, enough) for table in rewards])
        transient, finite, infinite = self._finite_part(rewards)
        return transient._solve(finite, guess, enough) + infinite

    def bounds(self, rewards: Floats, guess: Floats | None = None, enough: float = 0.0) -> tuple[Floats, Floats]:
        """Proven lower and upper bounds [..., P], however the iteration ended. No lower one exceeds its own backup."""
        if rewards.ndim > 1:
            both = np.array([self.bounds(table, None, enough) for table in rewards])
            return both[:, 0], both[:, 1]
        transient, finite, infinite = self._finite_part(rewards)
        lower, upper = transient._enclose(finite, transient._solve(finite, guess, enough), infinite == 0)
        loose = np.isinf(lower)
        if loose.any() and finite.min() * finite.max() >= 0 and transient._contraction <= 1 + _LEAK:
            # Runs last too long for float64. With rewards of one sign, a chain that leaks still bounds one side.
            leaking = Equations(self._factors, transient._discount * (1 - 2 * _LEAK), self._poll, self._work)
            below, above = leaking._enclose(finite, leaking._solve(finite, None, enough), infinite == 0)
            lower = np.where(loose & (finite.min() >= 0), np.maximum(below, 0.0), lower)
            upper = np.where(loose & (finite.max() <= 0), np.minimum(above, 0.0), upper)
        # The comparisons are false for NaN, which leaves both sides open.
        lower = np.where(infinite == 0, lower, np.where(infinite > 0, np.inf, -np.inf))
        return lower, np.where(infinite == 0, upper, np.where(infinite < 0, -np.inf, np.inf))

    def visits(self, start: Floats, guess: Floats | None = None, enough: float = 0.0) -> Floats:
        """The discounted visits [P] from the probabilities `start` [P]. It needs a discount below 1."""
        return self._solve(start, guess, enough, forward=True)

    def _finite_part(self, rewards: Floats) -> tuple["Equations", Floats, Floats]:
        """Equations that have one solution, their rewards [P], and the values [P] that are not finite, or else 0."""
        losing, gaining, equations = np.isneginf(rewards), np.isposinf(rewards), self
        if undiscounted := np.max(self._discount) >= 1:
            # What cannot leave the unknowns that may still be paid is paid again and again.
            paid = self.may_reach(rewards != 0)
            endless = ~self.may_reach(~paid | (self.ahead(np.ones(self._size)) == 0))
            falling, rising = (endless & ~self.may_reach(endless & (sign * rewards > 0)) for sign in (1, -1))
            swinging = endless & ~self.may_reach(falling | rising)
            losing, gaining = losing | falling | swinging, gaining | rising | swinging
        losing, gaining = self.may_reach(losing), self.may_reach(gaining)
        infinite = np.where(losing, np.where(gaining, np.nan, -np.inf), np.where(gaining, np.inf, 0.0))
        if undiscounted:
            equations = Equations(self._factors, 1.0 * (paid & (infinite == 0)), self._poll, self._work)
        return equations, np.where(infinite == 0, rewards, 0.0), infinite

    def _enclose(self, rewards: Floats, values: Floats, counted: Mask) -> tuple[Floats, Floats]:
        """However poor `values` are, the solution is no further off than their residual, earned at every step."""
        residual = np.where(counted, rewards + self.ahead(values) - values, 0.0)
        sizes = np.abs(rewards) + self.ahead(np.abs(values))
        if self._contraction < _NEARLY_ONE:
            beyond = np.where(np.abs(residual) > _ROUNDING * sizes, residual, 0.0) / (1 - self._contraction)
            return values + beyond.min(initial=0.0), values + beyond.max(initial=0.0)
        # Any positive `error` that exceeds its own next step by the residual bounds it, and proves that runs end.
        terms = sum(_longest_row(factor) for factor in self._factors)
        rounding = (terms + 8) * float(np.finfo(np.float64).eps)
        slack = np.abs(residual) + rounding * (sizes + np.abs(values))
        slack = np.where((self._discount > 0) | (residual != 0), slack + 1e-6 * slack.max() + 1e-290, 0.0)
        error = np.abs(self._solve(2 * slack, None, 1e-7 * slack.max()))
        unproven = ~((1 - rounding) * error - (1 + rounding) * self.ahead(error) >= slack)
        error[self.may_reach(unproven & counted)] = np.inf
        return values - error, values + error

    def _solve(self, source: Floats, guess: Floats | None, enough: float, forward: bool = False) -> Floats:
        """Iterative refinement, by the first of a dense inverse, BiCGSTAB, sparse LU and sweeps that serves."""
        floor = np.abs(source[source != 0]).min(initial=np.inf)
        if floor == np.inf:
            return np.zeros(self._size)

        def residual_of(values: Floats) -> Floats:
            left = source + self.ahead(values, forward) - values
            if np.abs(left).max() <= enough:
                return np.zeros(self._size)
            sizes = np.abs(source) + self.ahead(np.abs(values), forward)
            return np.where(np.abs(left) <= _ROUNDING * (sizes + floor + _ROUNDING * sizes.max()), 0.0, left)

        values, residual, failures = np.zeros(self._size), source, 0
        if guess is not None and not self._is_dense:
            residual = residual_of(values := np.where(np.isfinite(guess) & (self._discount > 0), guess, source))
        while 0 < (error := np.abs(residual).max()) < np.inf and self._work > 0:
            trial = values + error * self._correction(residual / error, enough / error, forward)
            if not np.abs(left := residual_of(trial)).max() < error / 2:
                # BiCGSTAB can break down on long chains and cycles. Sweeps are slow, but sure.
                trial, failures = values, failures + 1
                for _ in range(int(min(10 << min(failures, _MOST_FAILURES), 1 + self._products))):
                    trial = source + self.ahead(trial, forward)
                left = residual_of(trial)
                # A sweep shrinks the largest entry of a residual of values, and the sum of one of visits.
                shrunk = min(np.abs(left).max() / error, np.abs(left).sum() / np.abs(residual).sum())
                if failures >= _MOST_FAILURES and not shrunk < (1.0 if self._contraction < _NEARLY_ONE else 0.9):
                    return trial
            values, residual = trial, left
        return values

    def _correction(self, residual: Floats, enough: float, forward: bool) -> Floats:
        """About the solution [P] for a source whose largest entry is 1."""
        with np.errstate(all="ignore"):
            if not self._is_dense and "_inverse" not in vars(self):
                from scipy.sparse.linalg import LinearOperator, bicgstab

                operator = LinearOperator((self._size,) * 2, lambda x: x - self.ahead(x, forward), dtype=float)
                turns = int(max(1, min(_KRYLOV_TURNS, self._products / 2)))
                step, failed = bicgstab(operator, residual, rtol=2e-8, atol=enough, maxiter=turns)
                if not failed or self._cells > _FACTORED_CELLS or turns < _KRYLOV_TURNS or self._inverse is None:
                    return np.nan_to_num(step, posinf=0.0, neginf=0.0)
            return np.zeros(self._size) if self._inverse is None else self._inverse(residual, forward)

    @cached_property
    def _inverse(self) -> Callable[[Floats, bool], Floats] | None:
        """Long corridors and cycles defeat iteration, but fill in little. None if the matrix is singular in float64."""
        weights = np.broadcast_to(self._discount, self._size)[:, None]
        try:
            if self._is_dense:
                # Its transpose needs no pivoting, which would leak the rounding of a penalty to where it is never met.
                inverse = np.linalg.inv((np.eye(self._size) - weights * reduce(matmul, self._factors)).T)
                return lambda source, forward: inverse @ source if forward else source @ inverse
            from scipy.sparse import csc_array, eye_array
            from scipy.sparse.linalg import splu

            step = reduce(matmul, [factor.tocsr() for factor in self._factors])
            factors = splu(csc_array(eye_array(self._size) - step * weights))
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return lambda source, forward: factors.solve(source, "T" if forward else "N")

    @cached_property
    def _is_dense(self) -> bool:
        return all(isinstance(factor, np.ndarray) for factor in self._factors)

    @cached_property
    def _transposed(self) -> list[Any]:
        return [factor.T for factor in self._factors]

    @cached_property
    def _contraction(self) -> float:
        return float(self.ahead(np.ones(self._size)).max(initial=0.0))

    @property
    def _products(self) -> float:
        return max(0.0, self._work / (self._cells + _CALL_CELLS))


def _longest_row(factor: Any) -> int:
    """At least the number of terms in one entry of a product."""
    if isinstance(factor, np.ndarray):
        return int(np.count_nonzero(factor, axis=1).max(initial=0))
    return int(np.bincount(factor.row).max(initial=0)) if hasattr(factor, "row") else int(factor.shape[1])
