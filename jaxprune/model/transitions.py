from jaxprune.arrays import Floats, Ints
from jaxprune.model.sparse import SparseMatrix


def Transitions(size: int, rows: Ints, columns: Ints, values: Floats) -> SparseMatrix:
    return SparseMatrix((size, size), rows, columns, values)
