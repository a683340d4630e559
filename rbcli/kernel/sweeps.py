"""Passes over a sparse matrix for several vectors at once: the functions of sweeps.c.

A *block* is a contiguous array (rows, lanes) that holds one vector in each column, or *lane*.
"""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np

from rbcli.arrays import Array, Sparse

_POINTER, _SIZE, _FLAG = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "sweep": (*[_POINTER] * 4, _FLAG),
    "multiply": (*[_POINTER] * 5, _FLAG),
    "combine": (_SIZE, *[_POINTER] * 4),
    "dots": (_SIZE, *[_POINTER] * 3),
    "terms": (*[_POINTER] * 4, _FLAG),
}


class _Header(ctypes.Structure):
    _fields_ = (*((name, _POINTER) for name in ("starts", "columns", "values")), ("rows", _SIZE))


class Operand:
    """A sparse matrix in the form that the kernel reads. It shares the matrix's memory."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix = matrix.tocsr()
        if max(matrix.nnz, *matrix.shape) >= 2**31:
            raise MemoryError("A sparse matrix may have at most 2^31 entries.")
        self._arrays = (
            np.ascontiguousarray(matrix.indptr, np.int32),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.data, float),
        )
        self._header = _Header(*(array.ctypes.data for array in self._arrays), matrix.shape[0])
        self.address = ctypes.addressof(self._header)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, as a worker receives it, needs addresses of its own."""
        return Operand, (self.matrix,)


class Triangle:
    """The matrix D + T, where T is strictly lower triangular, or strictly upper if `is_upper`.

    A sweep leaves zero where D is zero, as it is at the fixed nodes of a coarse level.
    """

    def __init__(self, diagonal: Array, strict: Sparse, is_upper: bool) -> None:
        self.diagonal, self.strict, self.is_upper = diagonal, Operand(strict), is_upper
        self.inverse_diagonal = 1 / np.where(diagonal == 0, np.inf, diagonal)

    @cached_property
    def matrix(self) -> Sparse:
        from scipy.sparse import diags

        return (self.strict.matrix + diags(self.diagonal)).tocsr()


class Sweeps:
    """The operations on blocks of one vector, by NumPy, SciPy and PyAMG.

    They serve where the kernel is not built, and they define what the kernel must compute.
    """

    lanes = 1

    def block(self, size: int, vectors: Array | None = None) -> Array:
        """Return a block that holds `vectors` (count, size), with zeros in the other lanes.

        Without vectors its content is arbitrary. Its rows are aligned with the lines of the cache.
        """
        memory = np.empty(size * self.lanes + 8)
        start = -memory.ctypes.data % 64 // 8
        block = memory[start : start + size * self.lanes].reshape(size, self.lanes)
        if vectors is not None:
            if len(vectors) < self.lanes:
                block[:] = 0
            block[:, : len(vectors)] = vectors.T
        return block

    def sweep(self, triangle: Triangle, b: Array, x: Array) -> None:
        """Set x = (D + T)^-1 b, which is a Gauss-Seidel sweep from zero."""
        from pyamg.relaxation.relaxation import gauss_seidel

        x[:] = 0
        gauss_seidel(triangle.matrix, x, b, sweep="backward" if triangle.is_upper else "forward")

    def multiply(
        self, a: Operand, x: Array, y: Array, weights: Array | float = 1, keep: Array | bool = False
    ) -> None:
        """Set y = keep y + weights A x, with a weight for each lane and `keep` for each row."""
        product = weights * (a.matrix @ x)
        y[:] = product if keep is False else np.reshape(keep, (-1, 1)) * y + product

    def combine(self, a: Array | float, y: Array, b: Array | float, x: Array) -> None:
        """Set y = a y + b x, with the factors a and b for each lane."""
        y *= a
        y += b * x

    def dots(self, x: Array, y: Array) -> Array:
        """Return the dot product in each lane."""
        return np.vecdot(x.T, y.T)

    def terms(self, a: Operand, x: Array, differences: bool) -> tuple[Array, Array]:
        """Return each row's sum of the terms A_ij x_j of one vector x, and the sum of their sizes.

        With `differences`, the terms are A_ij (x_j - x_i).
        """
        matrix = a.matrix
        counts, terms = np.diff(matrix.indptr), x.take(matrix.indices)
        if differences:
            terms -= np.repeat(x, counts)
        terms *= matrix.data
        (sums, sizes), rows = np.zeros((2, len(x))), np.flatnonzero(counts)
        sums[rows] = np.add.reduceat(terms, matrix.indptr[rows])
        sizes[rows] = np.add.reduceat(np.abs(terms, out=terms), matrix.indptr[rows])
        return sums, sizes


class CompiledSweeps(Sweeps):
    """The same operations by the kernel's functions whose names begin with `entry`.

    ctypes releases the GIL for them, and they keep no state, so threads may share this object.
    """

    def __init__(self, library: ctypes.CDLL, entry: str, lanes: int) -> None:
        self.lanes = lanes
        self._functions: dict[str, Any] = {}
        for name, signature in _SIGNATURES.items():
            if name != "terms" or lanes == 1:
                function = self._functions[name] = library[f"{entry}_{name}"]
                function.argtypes, function.restype = signature, None

    def sweep(self, triangle: Triangle, b: Array, x: Array) -> None:
        inverse = triangle.inverse_diagonal
        blocks = self._address(b, len(inverse)), self._address(x, len(inverse))
        self._functions["sweep"](
            triangle.strict.address, inverse.ctypes.data, *blocks, triangle.is_upper
        )

    def multiply(
        self, a: Operand, x: Array, y: Array, weights: Array | float = 1, keep: Array | bool = False
    ) -> None:
        (rows, columns), factors = a.matrix.shape, np.full(self.lanes, weights, float)
        blocks = self._address(x, columns), self._address(y, rows)
        diagonal = None if isinstance(keep, bool) else _address(keep, rows)
        self._functions["multiply"](a.address, factors.ctypes.data, *blocks, diagonal, keep is True)

    def combine(self, a: Array | float, y: Array, b: Array | float, x: Array) -> None:
        first, second = np.full(self.lanes, a, float), np.full(self.lanes, b, float)
        target, source = self._address(y, len(y)), self._address(x, len(y))
        self._functions["combine"](len(y), first.ctypes.data, target, second.ctypes.data, source)

    def dots(self, x: Array, y: Array) -> Array:
        result, blocks = np.empty(self.lanes), (self._address(x, len(x)), self._address(y, len(x)))
        self._functions["dots"](len(x), *blocks, result.ctypes.data)
        return result

    def terms(self, a: Operand, x: Array, differences: bool) -> tuple[Array, Array]:
        x, (sums, sizes) = np.ascontiguousarray(x, float), np.empty((2, len(x)))
        assert a.matrix.shape == (len(x), len(x))
        addresses = (array.ctypes.data for array in (x, sums, sizes))
        self._functions["terms"](a.address, *addresses, differences)
        return sums, sizes

    def _address(self, block: Array, rows: int) -> int:
        return _address(block, rows * self.lanes)


def _address(array: Array, size: int) -> int:
    assert array.size == size and array.dtype == float and array.flags.c_contiguous
    return int(array.ctypes.data)
