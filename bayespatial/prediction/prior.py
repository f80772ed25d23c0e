"""A model's parameters and responses, drawn from its priors."""

import numpy as np

from bayespatial.base import compat, limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_count
from bayespatial.base.draws import Draws, joined_draws, n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.foreign import Container
from bayespatial.base.parallel import generator
from bayespatial.equation.report import dimensions
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.base import LOGDET
from bayespatial.prediction.predict import PredictionSample, in_blocks
from bayespatial.priors.parameter import free_values

_MOST_TRIES = 2000  # for each stable draw


def prior_predictive(stack: Stack, draws: int, seed: int | None) -> Container:
    check_count("draws", draws)
    spec, rng = stack.spec, generator(seed)
    limits.check_dense(2 * draws * spec.n, "The replicates", "Pass a smaller draws=.")
    with numerical_work():
        values = draw_hyperparameters(spec, draws, {}, rng)
        values |= draw_coefficients(stack, values, {}, rng)
        (y,) = in_blocks(PredictionSample(spec).replicate, values, spec.n, rng)
    hidden = {LOGDET, *spec.noise.constants(0)}
    axes, values = dimensions(spec), {n: v for n, v in values.items() if n not in hidden}
    values |= free_values(spec.explicit_parameters, values)
    replicates = Draws({"y": spec.family.typed(y)})
    groups = {"prior": Draws(values).group(*axes), "prior_predictive": replicates.group(*axes)}
    observed = compat.dataset({"y": spec.family.typed(spec.seen_y)}, *axes, sampled=False)
    return compat.container(groups | {"observed_data": observed})


def coefficient_rows(spec: Spec) -> list[dict[str, int]]:
    """For each regression, its linear coefficients' positions by their rows in a summary."""
    tags = ["", *(f"{stage.expression.label}: " for stage in spec.stages)]
    return [{tag + r.names[j]: j for j in r.linear} for tag, r in zip(tags, spec.regressions)]


def draw_hyperparameters(
    spec: Spec, draws: int, given: dict[str, float], rng: np.random.Generator
) -> Values:
    values = _stable_draws(spec, draws, given, rng)
    return values | spec.lag.evaluate(values)


def _stable_draws(
    spec: Spec, draws: int, given: dict[str, float], rng: np.random.Generator
) -> Values:
    parts, found, tried = [], 0, 0
    while found < draws:
        if tried > _MOST_TRIES * (found + 1):
            raise BayespatialError(
                "With these values and priors the model is explosive, or nearly always so. Choose "
                "rho and the lags of the response so that a shock dies out."
            )
        size = max(draws, min(tried, _MOST_TRIES))
        drawn = _independent_draws(spec, size, given, rng)
        parts.append(take(drawn, spec.lag.stability(drawn) > 0))
        found, tried = found + n_draws(parts[-1]), tried + size
    return take(joined_draws(parts), slice(draws))


def _independent_draws(
    spec: Spec, draws: int, given: dict[str, float], rng: np.random.Generator
) -> Values:
    from bayespatial.graph.variables import drawn_from

    given = given | _sampled_names(spec, given)
    with compat.quiet():
        drawn = drawn_from(spec.parameters, draws, rng, given)
    values = spec.noise.constants(draws)
    for parameter, found in zip(spec.parameters, drawn):
        rows = np.array(found, dtype=float).reshape(draws, parameter.size)
        fixed = np.isin(parameter.rows, list(given))
        rows[:, fixed] = [given[row] for row in parameter.rows if row in given]
        if parameter.priors[0].family == "Dirichlet":
            _fill_simplex(rows, fixed, parameter.name)
        values[parameter.name] = rows if parameter.dim else rows[:, 0]
    return values


def _sampled_names(spec: Spec, given: dict[str, float]) -> dict[str, float]:
    """The given coefficients, under the names of their parameters."""
    pairs = zip(spec.regressions, coefficient_rows(spec))
    return {
        r.sampled_name(j): given[row]
        for r, rows in pairs
        for row, j in rows.items()
        if row in given and j in r.sampled
    }


def _fill_simplex(shares: Array, fixed: Array, name: str) -> None:
    left = 1 - shares[0, fixed].sum()
    if shares.min() < 0 or left < -1e-9 or (fixed.all() and left > 1e-9):
        raise BayespatialError(f"The values of {name} must be positive and add up to 1.")
    if not fixed.all():
        shares[:, ~fixed] *= max(left, 0) / shares[:, ~fixed].sum(axis=1, keepdims=True)


def draw_coefficients(
    stack: Stack, values: Values, given: dict[str, float], rng: np.random.Generator
) -> Values:
    spec, draws = stack.spec, n_draws(values)
    out: Values = {}
    values = values | spec.scales(values, values[LOGDET])
    values, rows, pieces = dict(values), coefficient_rows(spec), []
    for regression, places in zip(spec.regressions, rows):
        b = regression.drawn(values, rng.standard_normal((draws, regression.size)))
        for row in places.keys() & given.keys():
            b[:, places[row]] = given[row]
            if places[row] in regression.sampled:
                values[regression.sampled_name(places[row])] = b[:, places[row]]
        pieces.append(b)
    drawn = stack.coefficients(np.hstack(pieces)[:, np.r_[stack.order, stack.grouped]], values)
    for regression, places, b in zip(spec.regressions, rows, drawn):
        for row in places.keys() & given.keys():  # undoing the centring moved the intercept
            b[:, places[row]] = given[row]
        out |= regression.named(b)
    if spec.design.absorbed:
        projection, out = spec.design.absorbed.projection, out | spec.absorbed_sd(values)
        rows_drawn = np.sqrt(spec.n) * out["fe_sd"] * rng.standard_normal((spec.n, draws))
        effects = projection.coefficients(rows_drawn).T + spec.absorbed_mean(values | out)
        out["fe"] = projection.normalised(effects)
    return out
