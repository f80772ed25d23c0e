"""Cholesky factors and their inverses for stacks of small matrices, by tiles held in registers.

At the size of a few smooths, LAPACK spends most of its time outside its arithmetic. These loops
also run without the interpreter's lock through a whole stack, so threads do not wait for it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bayespatial.base.arrays import Array
from bayespatial.base.jit import compiled, inner

_HEIGHT, _WIDTH = 4, 8  # of a tile, which takes half of AVX2's registers


def _tile(height: int) -> Callable[..., None]:
    """b[i : i + height, j : j + 8] = scale (itself - a[first:last, i : i + height]' b[first:last]).

    Numba vectorises only loops over memory, so the vectors are spelt out. a and b have one shape.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b = (context.make_array(signature.args[0])(context, builder, v) for v in arguments[:2])
        i, j, first, last, scale = arguments[2:]
        width, vector = builder.extract_value(a.shape, 1), ir.VectorType(ir.DoubleType(), _WIDTH)
        rows, flags = [builder.add(i, i.type(r)) for r in range(height)], ("contract",)

        def at(array: Any, row: Any, column: Any) -> Any:
            return builder.gep(array.data, [builder.add(builder.mul(row, width), column)])

        def run(row: Any) -> Any:
            return builder.bitcast(at(b, row, j), vector.as_pointer())

        def spread(number: Any) -> Any:
            one = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _WIDTH)(None))

        sums = [cgutils.alloca_once_value(builder, builder.load(run(r), align=8)) for r in rows]
        with cgutils.for_range(builder, last, start=first) as loop:
            right = builder.load(run(loop.index), align=8)
            for row, total in zip(rows, sums):
                term = builder.fmul(spread(builder.load(at(a, loop.index, row))), right, "", flags)
                builder.store(builder.fsub(builder.load(total), term, "", flags), total)
        for row, total in zip(rows, sums):
            builder.store(builder.fmul(builder.load(total), spread(scale)), run(row), align=8)

    def typed(context: Any, a: Any, b: Any, i: Any, j: Any, k: Any, end: Any, scale: Any) -> Any:
        matrix = types.float64[:, ::1]
        return types.void(matrix, matrix, *[types.intp] * 4, types.float64), emit

    return intrinsic(typed)  # type: ignore[no-any-return, type-var]


_rows, _row = _tile(_HEIGHT), _tile(1)


@inner
def _copy(source: Array, target: Array, size: int) -> None:
    """The tiles on and above the diagonal. Both arrays are square."""
    for i in range(size):
        for j in range(np.uint64(i - i % _WIDTH), np.uint64(size)):
            target[i, j] = source[i, j]


@inner
def _fill(square: Array, value: float) -> None:
    """The method `fill` takes longer to compile."""
    for i in range(len(square)):
        for j in range(len(square)):
            square[i, j] = value


@compiled
def _factorise(stack: Array, u: Array) -> None:
    size, padded = stack.shape[1], len(u)
    for k in range(len(stack)):
        _copy(stack[k], u, size)
        failed = False
        for top in range(0, size, _HEIGHT):
            for j in range(top - top % _WIDTH, padded, _WIDTH):
                _rows(u, u, top, j, 0, top, 1.0)
            for i in range(top, min(top + _HEIGHT, size)):
                pivot = u[i, i]
                for above in range(top, i):
                    pivot -= u[above, i] * u[above, i]
                failed |= not pivot > 0
                scale = 1 / np.sqrt(pivot)
                for j in range(top - top % _WIDTH, padded, _WIDTH):
                    _row(u, u, i, j, top, i, scale)
        if failed:
            _fill(u, np.nan)
        _copy(u, stack[k], size)
        if failed:
            _fill(u, 0.0)


@compiled
def _solve(stack: Array, which: Array, right: Array, u: Array, x: Array, out: Array) -> None:
    size, draw = right.shape[1], 0
    for k in range(len(stack)):
        _copy(stack[k], u, size)
        _fill(x, 0.0)  # it becomes L^-1
        for top in range(0, size, _HEIGHT):
            for j in range(0, top, _WIDTH):
                _rows(u, x, top, j, j, top, 1.0)
            for i in range(top, min(top + _HEIGHT, size)):
                x[i, i], scale = 1.0, 1 / u[i, i]
                for j in range(0, top + 1, _WIDTH):
                    _row(u, x, i, j, top, i, scale)
        for i in range(size):
            for j in range(i + 1):
                out[k, j] += x[i, j] * x[i, j]
        while draw < len(which) and which[draw] == k:
            for i in range(size):  # in place, since a step changes only what has been read
                factor, right[draw, i] = right[draw, i], 0.0
                for j in range(i + 1):
                    right[draw, j] += factor * x[i, j]
            draw += 1


def _scratch(size: int) -> Array:
    """Of whole tiles."""
    return np.zeros((size + -size % _WIDTH,) * 2)


def factorise(symmetric: Array) -> Array:
    """Lower Cholesky factors, or NaN. Upper triangles hold leftovers, and the input may be lost."""
    stack = np.require(symmetric, np.float64, ["C", "W"])
    _factorise(stack, _scratch(stack.shape[-1]))
    return stack.mT


def solved(factors: Array, which: Array, right: Array) -> tuple[Array, Array]:
    """L^-T right[s] for the L that the sorted which[s] names, and each diagonal of (LL')^-1.

    L is the leading part of a factor that `right` has columns for.
    """
    size, right = right.shape[1], np.array(right, order="C")
    diagonals, stack = np.zeros((len(factors), size)), np.ascontiguousarray(factors.mT)
    _solve(stack, which, right, _scratch(size), _scratch(size), diagonals)
    return right, diagonals
