"""The map from a working posterior's draws to robust ones, in NumPy or in a graph.

It is linear in the sampled parameters a on the real line, and in what the coefficients b lie from
their mean given a. Whatever else depends on those, as the groups' effects do, moves with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from types import ModuleType
from typing import TypeAlias

import numpy as np

from bayespatial.base.arrays import Array, Values, spans
from bayespatial.equation.spec import Spec
from bayespatial.priors.parameter import Parameter

Slot: TypeAlias = tuple[str, Array]  # a posterior's variable, and positions in it
_FRACTIONS = 0.5 ** np.arange(4)


def gathered(values: Values, slots: Sequence[Slot], math: ModuleType) -> Array:
    """Draws by all their positions."""
    runs = [(n, np.concatenate([j for _, j in run])) for n, run in groupby(slots, itemgetter(0))]
    columns = [values[n][:, None] if values[n].ndim == 1 else values[n][:, j] for n, j in runs]
    return math.concatenate(columns, axis=1) if len(columns) > 1 else columns[0]


@dataclass
class Chart:
    """Takes one number, or a whole simplex, to the real line.

    A sampler holds it in `parameter` at `index`, and a posterior in `slot`.
    """

    parameter: Parameter
    index: Array
    slot: Slot
    low: float = -np.inf
    high: float = np.inf
    unit: float = 1.0  # of a number without bounds

    @property
    def size(self) -> int:
        return max(len(self.index) - 1, 1)

    def forward(self, a: Array, math: ModuleType = np) -> Array:
        if len(self.index) > 1:
            logs = math.log(math.maximum(a, 1e-300))
            return logs[:, :-1] - logs[:, -1:]
        ends = [(end, sign) for end, sign in ((self.low, 1), (self.high, -1)) if np.isfinite(end)]
        gaps = [sign * math.log(math.maximum(sign * (a - end), 1e-300)) for end, sign in ends]
        return sum(gaps[1:], gaps[0]) if gaps else a / self.unit

    def backward(self, x: Array, math: ModuleType = np) -> Array:
        if len(self.index) > 1:
            parts = math.exp(math.clip(math.concatenate([x, 0 * x[:, :1]], axis=1), -300, 300))
            return parts / parts.sum(axis=1, keepdims=True)
        if np.isfinite([self.low, self.high]).all():
            return self.low + (self.high - self.low) / (1 + math.exp(-math.clip(x, -30, 30)))
        if np.isfinite(self.low):
            return self.low + math.exp(x)
        return self.high - math.exp(-x) if np.isfinite(self.high) else x * self.unit


class Charts:
    """Some side by side."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        self.charts, self.slots = list(charts), [chart.slot for chart in charts]
        self._on_line, self._natural = (
            spans(c.size for c in charts),
            spans(len(c.index) for c in charts),
        )
        self.size = sum(chart.size for chart in charts)

    def forward(self, a: Array, math: ModuleType = np) -> Array:
        parts = [c.forward(a[:, where], math) for c, where in zip(self.charts, self._natural)]
        return math.concatenate(parts, axis=1) if parts else a

    def backward(self, x: Array, math: ModuleType = np) -> Array:
        parts = [c.backward(x[:, where], math) for c, where in zip(self.charts, self._on_line)]
        return math.concatenate(parts, axis=1) if parts else x

    def read(self, values: Values) -> Array:
        """A sampler's one point, on the real line."""
        parts = [np.ravel(values[chart.parameter.name])[chart.index] for chart in self.charts]
        return self.forward(np.concatenate([[], *parts])[None])[0]

    def written(self, values: Values, x: Array) -> Values:
        """That point once for each row of x, which takes the place of these parameters."""
        out, a = (
            {name: np.repeat(v, len(x), axis=0) for name, v in values.items()},
            self.backward(x),
        )
        for chart, where in zip(self.charts, self._natural):
            out[chart.parameter.name].reshape(len(x), -1)[:, chart.index] = a[:, where]
        return out


def charts_of(parameters: Sequence[Parameter], spec: Spec | None = None) -> list[Chart]:
    """With a spec, coefficients that are sampled get their places among a posterior's."""
    slots = {
        r.sampled_name(j): r.slot(j) for r in (spec.regressions if spec else []) for j in r.sampled
    }
    out, shapes = [], {p.name for p in spec.lag.parameters[1:]} if spec else set()
    for p in parameters:
        if p.priors[0].family == "Dirichlet":
            out.append(Chart(p, every := np.arange(p.size), (p.name, every)))
            continue
        for j, prior in enumerate(p.priors):
            (low, high), index = prior._support, np.array([j])
            ends = max(low, p.bounds[0]), min(high, p.bounds[1])
            unit = 1.0 if p.name in shapes else 10 * np.broadcast_to(p.unit, p.size)[j] or 1.0
            out.append(Chart(p, index, slots.get(p.name, (p.name, index)), *ends, unit))
    return out


@dataclass
class LocalMap:
    """Around one mode, at which a is `centre` on the real line and `textbook` is its covariance.

    A point is a and then b. `change` takes one's distance from the mode to what the map adds to it
    beyond `shift`, and `moves` take that to what it adds to each variable.
    """

    charts: Charts
    centre: Array
    textbook: Array
    shift: Array
    change: Array
    slots: list[Slot]  # of b
    at_mode: Array  # b there, as a posterior has it
    moves: Values

    def __post_init__(self) -> None:
        k, every = self.charts.size, self.charts.slots + self.slots
        moved = gathered(self.moves, every, np) if every else np.zeros((0, 0))
        natural = moved.shape[1] - len(self.at_mode)
        sizes = np.linalg.norm(moved[:k, :natural], axis=0) + 1e-300
        self._to_line = np.linalg.pinv(moved[:k, :natural] / sizes) / sizes[:, None]
        self._of_a = moved[:k, natural:]
        self._to_b = np.linalg.inv(moved[k:, natural:])
        self._a = self.charts.backward(self.centre[None])

    def __call__(self, values: Values, math: ModuleType) -> tuple[Values, Array]:
        """What it adds to each variable, and each draw's squared distance from the mode."""
        k, every = self.charts.size, gathered(values, self.charts.slots + self.slots, math)
        a, b = every[:, : self._a.shape[1]], every[:, self._a.shape[1] :]
        if not k:
            added = self.shift + (b - self.at_mode) @ (self._to_b @ self.change)
            return self._added(added), 0 * b[:, 0]
        x = self.charts.forward(a, math)
        gaps = x - self.centre
        added = self.shift + gaps @ self.change[:k]
        if self.slots:
            left = b - self.at_mode - (a - self._a) @ (self._to_line @ self._of_a)
            added = added + left @ (self._to_b @ self.change[k:])
        on_line = (self.charts.backward(x + added[:, :k], math) - a) @ self._to_line
        distances = ((gaps @ np.linalg.inv(self.textbook)) * gaps).sum(axis=1)
        return self._added(math.concatenate([on_line, added[:, k:]], axis=1)), distances

    def _added(self, change: Array) -> Values:
        return {name: change @ move for name, move in self.moves.items()}


@dataclass
class DrawMap:
    """Each draw takes the map of the mode that is nearest, as far as the model stays stable.

    `margin` is positive there.
    """

    pieces: list[LocalMap]
    margin: Callable[[Values, ModuleType], Array] | None = None

    @property
    def names(self) -> list[str]:
        return list(self.pieces[0].moves)

    def __call__(self, values: Values, math: ModuleType = np) -> Values:
        """Those of the variables that it moves."""
        added, nearest = self.pieces[0](values, math)
        for other, distances in (piece(values, math) for piece in self.pieces[1:]):
            is_nearer, nearest = distances < nearest, math.minimum(distances, nearest)
            added = {n: a + ((other[n] - a).T * is_nearer).T for n, a in added.items()}
        added = {name: change for name, change in added.items() if name in values}

        def moved(share: Array | float) -> Values:
            return {name: values[name] + (change.T * share).T for name, change in added.items()}

        if self.margin is None:
            return moved(1.0)
        shares = [f * (self.margin(moved(f), math) > 0) for f in _FRACTIONS]
        return moved(math.stack(shares).max(axis=0))
