"""Regressors that are mostly zeros: SciPy's sparse matrices, and the form that the engine reads."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mvr import _core

_SAMPLE_ROWS = 256
_LEAST_CELLS = 1 << 16  # fewer do not repay compressing
LEAST_COLUMNS = 24  # nor do fewer of these


def is_sparse(value: object) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


class SparseRows:
    """A sparse matrix that answers as an array does. NumPy's functions get a dense copy."""

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and any(map(np.isscalar, key)):
            found = self.matrix[tuple([k] if np.isscalar(k) else k for k in key)]
            return found.toarray().ravel() if is_sparse(found) else found[0]
        return SparseRows(self.matrix[key])

    def __matmul__(self, other: Any) -> Any:
        return self.matrix @ other

    def __abs__(self) -> SparseRows:
        return SparseRows(abs(self.matrix))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self.matrix.toarray(), dtype)

    def sum(self, axis: int) -> Any:
        return self.matrix.sum(axis=axis)

    def with_nan(self, rows: NDArray[np.bool_]) -> SparseRows:
        """These rows are NaN in every column."""
        starts = np.append(0, np.cumsum(rows)) * self.shape[1]
        columns = np.tile(np.arange(self.shape[1]), rows.sum())
        blanks = type(self.matrix)((np.full(len(columns), np.nan), columns, starts), self.shape)
        return SparseRows(self.matrix + blanks)


def read_sparse(value: Any, name: str) -> Any:
    """As compressed rows of float64. A matrix that already is one is not copied."""
    from scipy import sparse

    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {value.dtype} values; pass real numbers")
    if value.ndim != 2:
        return value.toarray().astype(np.float64)
    matrix = sparse.csr_array(value, dtype=np.float64)
    try:
        matrix.check_format()
    except ValueError as error:
        raise ValueError(f"{name} is a damaged sparse matrix: {error}") from error
    return SparseRows(matrix)


class Compressed(NamedTuple):
    values: NDArray[np.float64]
    indices: NDArray[np.intc]
    starts: NDArray[np.int64]
    full: NDArray[np.bool_]  # the columns that have an entry in every row
    shape: tuple[int, int]
    few_entries: bool


def has_few_entries(entries: float, columns: int) -> bool:
    """Whether rows with this many entries are summed faster than as dense ones. Empirical."""
    return 4 * (entries + 2) <= columns


def _entries_per_row(matrix: Any) -> float:
    """Their root mean square, since the cost goes by pairs."""
    if isinstance(matrix, SparseRows):
        counts = np.diff(matrix.matrix.indptr)
    else:
        counts = np.count_nonzero(matrix[:: len(matrix) // _SAMPLE_ROWS | 1], axis=1)
    return float(np.linalg.norm(counts) / np.sqrt(max(len(counts), 1)))


def _compress(matrix: Any, few_entries: bool) -> Compressed | None:
    """None for dense rows that have far more entries than a sample of them had."""
    rows, columns = matrix.shape
    if isinstance(matrix, SparseRows):
        matrix = matrix.matrix
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        parts = matrix.data, matrix.indices, matrix.indptr
    elif not (
        parts := _core.compress(matrix, int(rows * (1.3 * _entries_per_row(matrix) + 1)) + columns)
    ):
        return None
    values, indices, starts = map(np.ascontiguousarray, parts, (np.float64, np.intc, np.int64))
    full = _core.full_columns(indices, starts, columns)
    return Compressed(values, indices, starts, full, (rows, columns), few_entries)


def for_engine(arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    """Compress any sparse x or z, and dense ones where that is faster."""
    x, y, z, *rest = arrays
    sides = [x] if z is None else [x, z]
    columns, given = sum(side.shape[1] for side in sides), SparseRows in map(type, sides)
    if not given and (columns < LEAST_COLUMNS or len(x) * columns < _LEAST_CELLS):
        return arrays
    few = has_few_entries(sum(map(_entries_per_row, sides)), columns)
    found = [_compress(side, True) for side in sides] if few else [None]
    if None in found:
        found = [_compress(side, False) if type(side) is SparseRows else side for side in sides]
    return (found[0], y, None if z is None else found[1], *rest)
