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
_DENSE_MARGIN = 1.5  # dense rows are quicker to load, so compressing them must gain this much more


def is_sparse(value: object) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


class SparseRows:
    """Compressed rows of float64 that index and multiply as an array does.

    They may share the caller's arrays. SciPy sorts those in place unless they are in its canonical
    form, so any other matrix is copied first.
    """

    ndim, dtype = 2, np.dtype(np.float64)

    def __init__(self, matrix: Any) -> None:
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()  # in the matrix's own type, as toarray() does
        self.matrix, self.shape = matrix.astype(np.float64, copy=False), matrix.shape
        self.size = self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, key: Any) -> Any:
        return SparseRows(self.matrix[key])

    def __matmul__(self, other: Any) -> Any:
        return self.matrix @ other

    def __abs__(self) -> SparseRows:
        return SparseRows(abs(self.matrix))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        raise TypeError("sparse rows become dense only through Argument.dense")

    def with_nan(self, rows: NDArray[np.bool_]) -> SparseRows:
        """These rows are NaN in every column."""
        starts = np.append(0, np.cumsum(rows)) * self.shape[1]
        columns = np.tile(np.arange(self.shape[1]), rows.sum())
        blanks = type(self.matrix)((np.full(len(columns), np.nan), columns, starts), self.shape)
        return SparseRows(self.matrix + blanks)


def _check_structure(matrix: Any) -> None:
    """SciPy's compiled loops trust the indices. Its constructors check only those of a COO."""
    if hasattr(matrix, "indptr"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("indptr must not decrease")
        matrix.check_format(full_check=True)
    elif matrix.format == "lil":
        lengths = list(map(len, matrix.rows))
        if lengths != list(map(len, matrix.data)) or len(lengths) != matrix.shape[0]:
            raise ValueError("its rows and its data differ in length")


def read_sparse(value: Any, name: str) -> Any:
    """As SparseRows. A canonical CSR matrix of float64 is not copied."""
    from scipy import sparse

    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {value.dtype} values; pass real numbers")
    try:
        # A new object on the same arrays, since checking a matrix can replace its attributes.
        matrix = getattr(sparse, f"{value.format}_array")(value)
        _check_structure(matrix)
        if matrix.ndim != 2:
            return matrix.toarray().astype(np.float64)
        if matrix.format != "csr":
            _check_structure(matrix := matrix.tocsr())
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"{name} is a damaged sparse matrix: {error}; build it again, with indices from 0"
        ) from error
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
        parts = matrix.matrix.data, matrix.matrix.indices, matrix.matrix.indptr
    else:
        parts = _core.compress(matrix, int(rows * (1.3 * _entries_per_row(matrix) + 1)) + columns)
    if not parts:
        return None
    values, indices, starts = map(np.ascontiguousarray, parts, (np.float64, np.intc, np.int64))
    full = _core.full_columns(indices, starts, columns)
    return Compressed(values, indices, starts, full, (rows, columns), few_entries)


def for_prediction(rows: Any) -> Any:
    return _compress(rows, False) if type(rows) is SparseRows else rows


def for_engine(arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    """Compress any sparse x or z, and dense ones where that is faster."""
    x, y, z, *rest = arrays
    sides = [x] if z is None else [x, z]
    columns = x.shape[1] if z is None else x.shape[1] + z.shape[1]
    given = type(x) is SparseRows or type(z) is SparseRows
    if not given and (columns < LEAST_COLUMNS or len(x) * columns < _LEAST_CELLS):
        return arrays
    entries = sum(map(_entries_per_row, sides))
    few = has_few_entries(entries if given else _DENSE_MARGIN * (entries + 1), columns)
    found = [_compress(side, True) for side in sides] if few else [None]
    if None in found:
        found = [_compress(side, False) if type(side) is SparseRows else side for side in sides]
    return (found[0], y, None if z is None else found[1], *rest)
