"""Which parts of a model go together, and which methods fit them. Every such refusal is made here.

A crossing is cheap in code and never free in statistics, so each is let in with a study of it.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayespatial.base.errors import BayespatialError
from bayespatial.operators.base import Operator
from bayespatial.operators.serial import SerialErrors
from bayespatial.priors.chooser import PriorChooser
from bayespatial.terms.rows import Rows


@dataclass(frozen=True)
class Choice:
    """`words` name it in a refusal, and may hold a model's options in braces."""

    words: str
    unfit: str = ""  # the methods that cannot fit it
    excludes: Mapping[str, str] = field(default_factory=dict)  # other choices, with the ways out
    serial: Callable[[Rows, PriorChooser], Operator] | None = None  # if serial= takes it
    why: str = ""  # those methods cannot, if there is more to say than that the model has it


_MOMENTS, _LIKELIHOODS = "ols 2sls gmm control_function np2sls", "ml reml"
_ESTIMATORS = f"{_MOMENTS} error_gmm {_LIKELIHOODS} score_tests"
_NOT_LATENT = dict.fromkeys(
    ["student", "variance", "decay", "case weights", "past with instruments"],
    'Leave that out, or use family="normal".',
)
_NOT_PLAIN = "its noise is not normal with one variance"
_NO_RANGE = "It would get a weight function of its own, and no stable range is known for that."
_NOT_SERIAL = {
    "past": "A unit's first lag then holds its first error, which biases the fit. Leave serial= "
    "out, and add one more lag of the response and of each regressor: that model nests this one.",
    "instruments": "Their first stages take the errors to be independent. Leave serial= out.",
}
_OBSERVED = "lag the observed outcome, as L(I(y > 0)) or L(log1p(y)) do"
_NO_FE = (
    "Effects that rest on few periods bias the lag, and under a family no correction is known. "
    "Write re(id) for the units, and C(year) for the periods."
)
_NOT_LATENT_PAST = {
    "observed past": "Keep one of the two kinds.",
    "long latent past": f"Only one first period is modelled. Keep L(y), or {_OBSERVED}.",
    "fe": _NO_FE,
    "error": f"Leave error= out, or {_OBSERVED}.",
    "learned": f"Pass fixed weights, or {_OBSERVED}.",
    "textbook": f"Its first period needs controls. Leave adjust=False out, or {_OBSERVED}.",
}
_NOT_FACTORS = {
    "family": "They are estimated from the residuals of a normal outcome.",
    "past": "Estimated factors bias the lag in time, and no correction for that is made.",
    "instruments": "The factors would be estimated as if the regressors were exogenous.",
    "event": "A cohort's effects over time are themselves a factor, and are not told from one.",
    "layers": "Pass one matrix.",
    "learned": "Pass fixed weights.",
    "weight functions": "Pass fixed weights.",
    "re": "Write fe() for those groups.",
    "car": "The units' fixed effects hold it already.",
    **dict.fromkeys(
        ["error", "ar1", "student", "variance", "case weights"],
        "The factors are estimated under plain noise. Leave that out: the default intervals allow "
        "for unequal variances and for errors that persist.",
    ),
}

CROSSINGS = {
    "family": Choice(
        "family={family!r}", f"{_MOMENTS} error_gmm reml score_tests pymc_collapsed", _NOT_LATENT
    ),
    "lag": Choice("a lag", "ols", why="it has a lag, which least squares would get wrong"),
    "no lag": Choice("no lag", "gmm"),
    "past": Choice(
        "a lag of the response in time",
        "gmm error_gmm control_function np2sls",
        why="it has lags of the response",
    ),
    "latent past": Choice(
        "L(y) under family={family!r}, a lag of z,", "latent_ml", _NOT_LATENT_PAST
    ),
    "observed past": Choice("a lag of the observed outcome", "", {"fe": _NO_FE}),
    "long latent past": Choice("a longer lag of z"),
    "textbook": Choice("adjust=False"),
    "past with instruments": Choice("instruments= beside lags of the response"),
    "past with fe": Choice("lags of the response beside fe() terms", "ols score_tests"),
    "spatial past": Choice("W() of a lag of the response", "", {"weight functions": _NO_RANGE}),
    "learned": Choice(
        "learned weights", _ESTIMATORS.replace("np2sls", ""), why="its lag weights are learned"
    ),
    "layers": Choice(
        "Layers as lag=",
        "gmm error_gmm control_function np2sls score_tests latent_ml",
        {
            "error": "Leave error= out, or pass one matrix or a Mixture as lag=.",
            "past": "No stable region is known for that. Pass one matrix, or a Mixture.",
            "family": 'Pass one matrix or a Mixture, or use family="normal".',
        },
        why="its lag has several layers",
    ),
    "named lags": Choice(
        "Layers as the weights of W(x)",
        "control_function np2sls score_tests",
        {
            "instruments": "Those are lagged by one matrix: pass it as durbin=.",
            "spatial past": "Pass one matrix as durbin=.",
        },
    ),
    "decay": Choice("a Decay"),
    "mess": Choice(
        "MESS",
        f"{_MOMENTS} error_gmm score_tests",
        dict.fromkeys(
            ["family", "past", "error", "ar1", "instruments", "factors"], "Pass W itself as lag=."
        ),
        why="its lag is a matrix exponential",
    ),
    "weight functions": Choice("a Decay"),
    "error": Choice("spatial errors", _MOMENTS),
    "ar1": Choice('serial="ar1"', f"{_MOMENTS} error_gmm", _NOT_SERIAL, SerialErrors),
    "instruments": Choice(
        "instruments=", f"ols gmm np2sls {_LIKELIHOODS}", why="it has endogenous regressors"
    ),
    "nothing endogenous": Choice("nothing to instrument", "2sls control_function"),
    "student": Choice("Student-t noise", f"np2sls {_LIKELIHOODS}", why=_NOT_PLAIN),
    "variance": Choice("a formula for the variance", f"np2sls {_LIKELIHOODS}", why=_NOT_PLAIN),
    "smooth": Choice("smooth terms", "ols 2sls gmm error_gmm ml score_tests"),
    "re": Choice("smooth terms or re()", "ols 2sls gmm error_gmm score_tests"),
    "spatial re": Choice(
        "re(spatial=True)",
        f"{_MOMENTS} score_tests",
        dict.fromkeys(
            ["family", "past", "instruments", "ar1", "student", "variance", "case weights"],
            "Leave spatial=True out: the effects then stand beside the spatial errors.",
        ),
    ),
    "car": Choice(
        "car()",
        _ESTIMATORS,
        {
            "past": "A unit's first outcome holds its effect already. Write re() or fe() instead.",
            "instruments": "Their first stages have no such effect. Write re() or fe() instead.",
        },
    ),
    "fe": Choice("fe()"),
    "factors": Choice(
        "factors()",
        "2sls gmm error_gmm control_function np2sls score_tests",
        _NOT_FACTORS,
        why="it has factors(), which are estimated by likelihood",
    ),
    "absorbed": Choice("fe(), for which ML under a family needs C() or re()", "latent_ml"),
    "event": Choice(
        "event()",
        "gmm error_gmm control_function np2sls",
        {
            "past": "Its effects by period hold the policy's dynamics already, and a lag would "
            'take a part of them. Leave the lag out: serial="ar1" allows for errors that persist.'
        },
    ),
    "offset": Choice("an offset()", "gmm control_function np2sls"),
    "case weights": Choice(
        "case_weights=",
        "gmm error_gmm control_function np2sls",
        {"instruments": ""},
        why="it has case weights",
    ),
    "unseen": Choice(
        "unseen outcomes",
        "2sls gmm error_gmm control_function np2sls score_tests",
        why="some neighbours' outcomes were not seen, and leaving those out, as adjust=False does, "
        "biases it",
    ),
}
# Beside these no outcome is integrated out. The rows without one leave the weights, with a warning.
NOT_WITH_UNSEEN = [
    "factors",
    "family",
    "past",
    "learned",
    "layers",
    "mess",
    "instruments",
    "student",
]
SERIAL = {name: choice.serial for name, choice in CROSSINGS.items() if choice.serial}

_BY_Z = "It needs the previous period's z, which nobody saw."
_BY_Y = "Each outcome feeds the next period's, and that is not followed through."
# By choice and by result, why the first has not the second and what it has instead.
_LACKING = {
    "latent past": {
        'predict(kind="trend")': f'{_BY_Z} Use kind="conditional".',
        'predict(kind="reduced")': f'{_BY_Z} Use kind="conditional".',
        "A raw residual": f'{_BY_Z} Use the residuals of kind="filtered", and loo() for the fit.',
        "what_if": 'Use impacts(), which has any horizon= under scale="latent".',
    },
    "observed past": {
        "An impact over time": f"{_BY_Y} Use horizon=0, or lag the latent z with L(y).",
        "A forecast of several periods": f"{_BY_Y} Predict only the period after the last outcome.",
        "what_if": f"{_BY_Y} Use impacts(), which are those within the period.",
        "simulate": f"{_BY_Y} sample_posterior_predictive draws each period given the last.",
    },
}


def check_result(what: str, held: Collection[str]) -> None:
    for name, lacking in _LACKING.items():
        if name in held and what in lacking:
            lag = "the latent z" if name == "latent past" else "the observed outcome"
            raise BayespatialError(f"{what} cannot be had beside a lag of {lag}. {lacking[what]}")


def check_crossings(held: Collection[str], options: Mapping[str, Any]) -> None:
    for name in (name for name in CROSSINGS if name in held):
        choice = CROSSINGS[name]
        if found := [other for other in choice.excludes if other in held]:
            others = " or ".join(CROSSINGS[other].words for other in found)
            way_out = choice.excludes[found[0]] or "Leave one of them out."
            sentence = f"{choice.words} cannot be fitted with {others}. {way_out}"
            raise BayespatialError(sentence.format_map(options))


def unfit_for(method: str, held: Collection[str], options: Mapping[str, Any]) -> str | None:
    """Why the method cannot fit a model with these choices, if it cannot."""
    for name, choice in CROSSINGS.items():
        if name in held and method in choice.unfit.split():
            return choice.why or f"it has {choice.words.format_map(options)}"
    return None
