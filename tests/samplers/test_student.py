"""Student-t noise stays with the collapsed sampler, and its local moves reach the tails."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import assert_same_posterior, world
from scipy.stats import t

import bayespatial as bsp
from bayespatial.base.draws import take
from bayespatial.base.progress import Progress
from bayespatial.gaussian.base import STANDARD
from bayespatial.samplers import choice, independence
from bayespatial.samplers.choice import likelihood_of
from bayespatial.samplers.local import LocalMoves
from bayespatial.samplers.loop import POOR_MIXING


def heavy_model(**options):
    data, W, _ = world(70)
    data["y"] += 0.5 * np.random.default_rng(0).standard_t(1.5, len(data))
    return bsp.Model("y ~ x * g + s(z) + s(east)", data, lag=W, noise="student", **options)


def test_local_moves_find_tails_that_their_starts_lack():
    rng, tails = np.random.default_rng(0), np.r_[4, 30, 4, 4, np.full(6, 30)]

    def density(points):
        return t.logpdf(points, tails).sum(axis=1)

    def redrawn(points, rng):
        rest = points[:, 2:]
        precisions = rng.gamma((tails[2:] + 1) / 2, 2 / (tails[2:] + rest**2))
        return rng.normal(size=rest.shape) / np.sqrt(precisions)

    def chains_of(redrawn, starts):
        target = SimpleNamespace(density=density, constrain=np.array, leading=2, rng=rng)
        target.likelihood, target.progress = SimpleNamespace(redrawn=redrawn), Progress("", 1)
        stalled = SimpleNamespace(walk=lambda *sizes: [starts[:, None]], facts=dict)
        moves = LocalMoves(target, stalled, 4, 1000)
        moves.adapt()
        return moves.advance(4, 1000, 4)

    chains = chains_of(redrawn, 0.5 * rng.normal(size=(200, 10)))
    assert chains.shortfall < 0.34 / 0.5 and not chains.fault  # half of the draws are effective
    np.testing.assert_allclose(chains.stats["lp"][3], density(chains.points[3]))
    beyond = (np.abs(chains.points) > t.isf(0.025, tails)).mean(axis=(0, 1))
    np.testing.assert_allclose(beyond, 0.05, atol=4 * np.sqrt(0.05 * 0.95 / 2000))
    stuck = chains_of(lambda points, rng: points[:, 2:], chains.points[0, ::5])
    assert stuck.shortfall > 1 and stuck.fault == POOR_MIXING


@pytest.mark.long
@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x + s(z, k=5)", {"noise": "student ~ x"}),
        ("y ~ x + fe(g)", {"noise": "student", "error": True}),
        ("y ~ x", {"noise": "student", "instruments": {"x": "north"}}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
def test_local_moves_agree_with_independence_chains(formula, options, monkeypatch):
    data, W, _ = world(120)
    data["north"] += data["x"]
    data["y"] += 0.5 * np.random.default_rng(0).standard_t(5, len(data))
    model = bsp.Model(formula, data, lag=W, **options | {"error": options.get("error") and W})
    monkeypatch.setattr(choice, "_FEWEST_MOVED", np.inf)
    plain = model.sample(seed=1, method="collapsed")
    monkeypatch.undo()
    monkeypatch.setattr(independence, "_WORTH_ADAPTING", np.inf)
    local = model.sample(seed=1, method="collapsed")
    assert "local_sweeps" in local.info.keys() - plain.info.keys()
    assert_same_posterior(local.summary(), plain.summary())
    error = np.hypot(local.log_evidence_se, plain.log_evidence_se)
    assert local.log_evidence == pytest.approx(plain.log_evidence, abs=4.5 * error)


@pytest.mark.long
def test_heavy_tails_and_two_smooths_need_no_fall_back():
    first, second = (heavy_model().sample(500, seed=seed, method="collapsed") for seed in (1, 2))
    assert first.converged and second.converged and first.info["local_sweeps"]
    assert_same_posterior(first.summary(), second.summary())
    error = np.hypot(first.log_evidence_se, second.log_evidence_se)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=4.5 * error)


@pytest.mark.parametrize(
    "options", [{}, {"priors": {"x": "Laplace(0, 1)"}, "instruments": {"x": "north"}}]
)
@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_coefficients_lead_back_to_their_standard_coordinates(options):
    model = heavy_model(**options)
    likelihood, rng = likelihood_of(model.spec, model._stack), np.random.default_rng(0)
    values = {
        p.name: np.array([p.start * rng.uniform(0.9, 1.1)] * 3) for p in likelihood.parameters
    }
    values[STANDARD] = rng.normal(size=values[STANDARD].shape)
    likelihood.retune(take(values, slice(1)))
    drawn = likelihood.recover(values, rng)
    np.testing.assert_allclose(
        likelihood.standardised(drawn)[STANDARD], values[STANDARD], atol=1e-6
    )


@pytest.mark.slow
def test_local_moves_agree_with_nuts():
    model = heavy_model()
    fit, nuts = model.sample(seed=1), model.sample(2000, seed=1, method="nuts", progressbar=False)
    assert fit.info["local_sweeps"] and nuts.converged
    assert_same_posterior(fit.summary(), nuts.summary())
    error = np.hypot(fit.log_evidence_se, nuts.log_evidence_se)
    assert fit.log_evidence == pytest.approx(nuts.log_evidence, abs=4.5 * error)
