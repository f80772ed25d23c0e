"""A Model as plain data, from which it is built again."""

import warnings
from typing import Any

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, DataWarning
from bayespatial.dependence.kinds import KINDS
from bayespatial.equation.spec import Spec
from bayespatial.model import Model
from bayespatial.priors import Prior


def _fingerprint(spec: Spec) -> Array:
    """Each column of the design against a fixed vector, and the size of that sum's terms."""
    rows = np.linspace(0, spec.n - 1, min(spec.n, 200)).astype(int)
    columns, probe = spec.design.matrix(rows), np.cos(np.arange(len(rows)))
    return np.array([probe @ columns, np.abs(columns).sum(axis=0)])


def model_state(model: Model) -> dict[str, Any]:
    spec = model._spec
    return {
        "options": spec.options,
        "id": spec.id,
        "table": spec.table,
        "response": spec.replaced_response,
        "weights": {
            role: {"kind": d.kind, "ids": d.ids, "state": d.to_state()}
            for role, d in spec.whole.items()
        },
        "priors": {name: prior._to_state() for name, prior in spec.priors.items()},
        "fingerprint": _fingerprint(spec),
    }


def model_from_state(state: dict[str, Any]) -> Model:
    sources = {
        role: KINDS[saved["kind"]].from_state(saved["state"], saved["ids"])
        for role, saved in state["weights"].items()
    }
    priors = {name: Prior._from_state(saved) for name, saved in state["priors"].items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they were given when it was fitted
        spec = Spec(
            data=state["table"],
            sources=sources,
            priors=priors,
            id=None,
            response=state["response"],
            **state["options"],
        )
    spec.id = state["id"]
    saved, rebuilt = state["fingerprint"], _fingerprint(spec)
    if saved.shape != rebuilt.shape or (np.abs(saved - rebuilt) > 1e-7 * saved[1] + 1e-12).any():
        raise BayespatialError(
            "its formula and data no longer give the columns that it was fitted on"
        )
    return Model._of(spec)
