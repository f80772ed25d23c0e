"""The functions that a formula may call, each with its derivative."""

import ast
from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array

Rule = tuple[Callable[..., Array], Callable[..., tuple[Array | float, ...]]]


def flat(*values: Array) -> tuple[float, ...]:
    return (0.0,) * len(values)


def _power_slopes(base: Array, exponent: Array) -> tuple[Array, Array]:
    return exponent * base ** (exponent - 1), base**exponent * np.log(base)


ELEMENTWISE: dict[str, Rule] = {
    "I": (lambda x: x, lambda x: (1.0,)),
    "log": (np.log, lambda x: (1 / x,)),
    "log2": (np.log2, lambda x: (1 / (x * np.log(2)),)),
    "log10": (np.log10, lambda x: (1 / (x * np.log(10)),)),
    "log1p": (np.log1p, lambda x: (1 / (1 + x),)),
    "exp": (np.exp, lambda x: (np.exp(x),)),
    "exp2": (np.exp2, lambda x: (np.log(2) * 2.0**x,)),
    "exp10": (lambda x: 10.0**x, lambda x: (np.log(10) * 10.0**x,)),
    "expm1": (np.expm1, lambda x: (np.exp(x),)),
    "sqrt": (np.sqrt, lambda x: (0.5 / np.sqrt(x),)),
    "square": (np.square, lambda x: (2 * x,)),
    "abs": (np.abs, lambda x: (np.sign(x),)),
    "sin": (np.sin, lambda x: (np.cos(x),)),
    "cos": (np.cos, lambda x: (-np.sin(x),)),
    "tanh": (np.tanh, lambda x: (1 - np.tanh(x) ** 2,)),
    "arctan": (np.arctan, lambda x: (1 / (1 + x**2),)),
    "arcsinh": (np.arcsinh, lambda x: (1 / np.sqrt(1 + x**2),)),
    "floor": (np.floor, flat),
    "ceil": (np.ceil, flat),
    "round": (np.rint, flat),
    "sign": (np.sign, flat),
    "power": (np.power, _power_slopes),
    "maximum": (np.maximum, lambda a, b: (1.0 * (a >= b), 1.0 * (a < b))),
    "minimum": (np.minimum, lambda a, b: (1.0 * (a <= b), 1.0 * (a > b))),
    "where": (np.where, lambda test, a, b: (0.0, 1.0 * (test != 0), 1.0 * (test == 0))),
}

OPERATORS: dict[type, Rule] = {
    ast.Add: (np.add, lambda a, b: (1.0, 1.0)),
    ast.Sub: (np.subtract, lambda a, b: (1.0, -1.0)),
    ast.Mult: (np.multiply, lambda a, b: (b, a)),
    ast.Div: (np.divide, lambda a, b: (1 / b, -a / b**2)),
    ast.Pow: (np.power, _power_slopes),
    ast.Mod: (np.mod, lambda a, b: (1.0, -np.floor(a / b))),
    ast.FloorDiv: (np.floor_divide, flat),
    ast.BitAnd: (np.logical_and, flat),
    ast.BitOr: (np.logical_or, flat),
    ast.USub: (np.negative, lambda a: (-1.0,)),
    ast.UAdd: (np.positive, lambda a: (1.0,)),
    ast.Invert: (np.logical_not, flat),
}

COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

CONSTANTS = {"pi": np.pi, "e": np.e}

# formulaic's transforms that learn from the data, and remember what they learned.
RESCALING = ("center", "scale", "standardize")
EXPANSIONS = ("poly", "bs", "cr", "cs", "cc")
SMOOTHS = ("s", "te", "re")

KNOWN = (
    *ELEMENTWISE,
    *RESCALING,
    *EXPANSIONS,
    *SMOOTHS,
    "fe",
    "car",
    "event",
    "distance_to",
    "offset",
    "factors",
    "C",
    "Q",
    "W",
    "L",
    "D",
)
