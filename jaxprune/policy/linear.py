"""The linear equations of a discounted Markov chain whose step is a product of two sparse factors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import Floats, Ints, Mask

_DENSE_UNKNOWNS = 800
_SWEPT_CELLS = 5e7  # up to this much work in all, plain sweeps are quicker than importing SciPy
_CALL_CELLS = 20_000  # what the calls of one product cost, however small it is
_SWEEPS = 50  # between checks of the residual
_KRYLOV_TURNS = 200  # of two products each
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Factor:
    """A matrix by its cells [E], which come in any order and may repeat."""

    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]

    @property
    def T(self) -> "Factor":
        return Factor(self.columns, self.rows, self.values, self.shape[::-1])

    def __matmul__(self, vector: Floats) -> Floats:
        return np.bincount(self.rows, self.values * vector[self.columns], self.shape[0]).astype(float, copy=False)

    def empty_rows(self) -> Mask:
        return np.bincount(self.rows, minlength=self.shape[0]) == 0

    def toarray(self) -> Floats:
        places = self.rows * self.shape[1] + self.columns
        return np.bincount(places, self.values, math.prod(self.shape)).astype(float, copy=False).reshape(self.shape)

    def tocsr(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), shape=self.shape)


def solve_chain(left: Factor, right: Factor, discount: float, source: Floats, work: float) -> tuple[Floats, Floats]:
    """The x [P] with x = source + discount * left @ right @ x, within `work` products of cells, and its residual.

    The residual [P] is given as zero where it is only rounding.
    """
    if left.shape[0] <= _DENSE_UNKNOWNS and left.shape[1] <= 4 * _DENSE_UNKNOWNS:
        step = discount * left.toarray() @ right.toarray()
        # With dominant columns there is no pivoting, so zeros stay exact and a huge penalty cannot leak.
        if step.sum(0).max() > step.sum(1).max():
            inverse = np.linalg.inv(np.eye(len(source)) - step.T).T
        else:
            inverse = np.linalg.inv(np.eye(len(source)) - step)
        solution = inverse @ source
        solution += inverse @ (source + discount * (left @ (right @ solution)) - solution)
        return solution, np.zeros(len(source))
    cells = len(left.values) + len(right.values)
    krylov = cells * -np.log(_ROUNDING) / (1 - discount) > _SWEPT_CELLS or discount > 0.99
    outer, inner = (left.tocsr(), right.tocsr()) if krylov else (left, right)
    products = work / (_CALL_CELLS + (outer.nnz + inner.nnz if krylov else cells))  # type: ignore[union-attr]
    return _fixed_point(lambda x: discount * (outer @ (inner @ x)), source, krylov, products)


def _fixed_point(
    future: Callable[[Floats], Floats], source: Floats, krylov: bool, products: float
) -> tuple[Floats, Floats]:
    """Solve x = source + future(x) to rounding, for a linear contraction, in so many calls of it."""

    def counted(vector: Floats) -> Floats:
        nonlocal products
        products -= 1
        return future(vector)

    def residual_of(guess: Floats) -> Floats:
        sizes = np.abs(source) + counted(np.abs(guess))
        left = source + counted(guess) - guess
        return np.where(np.abs(left) > _ROUNDING * (sizes + np.median(sizes) + _ROUNDING * sizes.max()), left, 0.0)

    solution, residual = np.zeros_like(source), source
    while (error := np.abs(residual).max()) and products > 0:
        if krylov:
            guess = solution + error * _krylov_step(counted, residual / error, int(min(_KRYLOV_TURNS, products / 2)))
        else:
            guess = solution
            for _ in range(_SWEEPS):
                guess = source + counted(guess)
        left = residual_of(guess)
        # A sweep shrinks the largest entry of a residual of values, and the sum of one of visits.
        if min(np.abs(left).max() / error, np.abs(left).sum() / np.abs(residual).sum()) < (0.5 if krylov else 1):
            solution, residual = guess, left
        elif krylov:
            krylov = False  # it can break down on long chains and cycles; sweeps always converge
        else:
            return solution, np.zeros_like(source)
    return solution, residual


def _krylov_step(future: Callable[[Floats], Floats], residual: Floats, turns: int) -> Floats:
    from scipy.sparse.linalg import LinearOperator, bicgstab

    with np.errstate(all="ignore"):
        operator = LinearOperator((len(residual),) * 2, lambda step: step - future(step), dtype=float)
        step, _ = bicgstab(operator, residual, rtol=2e-8, maxiter=max(1, turns))
    return step if np.isfinite(step).all() else np.zeros_like(residual)
