"""The rows of a summary, and the dimensions of a posterior's variables."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Coordinates, Dims, Values
from bayespatial.base.draws import WORKING
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.priors.coefficients import SHARE


def reported(spec: Spec, values: Values) -> pd.DataFrame:
    """Draws by rows, for those of the model's quantities that the values hold."""
    columns: dict[str, Array] = {}

    def add(name: str, rows: list[str]) -> None:
        if name in values:
            columns.update(zip(rows, np.reshape(values[name], (len(values[name]), -1)).T))

    main, taus = spec.main, [r.tau for r in spec.regressions if r.tau]
    hidden = {stage.earlier.name for stage in spec.stages if stage.earlier}
    hidden |= {SHARE, *(p.name for p in taus)} | {stage.sigma.name for stage in spec.stages}
    for parameter in spec.parameters:
        if parameter.reported and parameter.name not in hidden:
            add(parameter.name, parameter.rows)
    add("Intercept", ["Intercept"])
    add("beta", [main.names[j] for j in main.beta])
    if spec.family.parameters and all(p.name in values for p in spec.family.parameters):
        kept = 1 - spec.theta(values) @ spec.mean_row_sums
        columns |= spec.family.derived(values, values.get("Intercept", 0.0) / kept)
    add("edf", [f"edf[{part.label}]" for part in main.parts if part.has_edf])
    add("tau", main.tau.rows if main.tau else [])
    add(SHARE, main.share.rows if main.share else [])
    tags = ["", *(f"{stage.expression.label}: " for stage in spec.stages)]
    for stage, tag in zip(spec.stages, tags[1:]):
        first = stage.regression
        add(first.prefix + "Intercept", [tag + "Intercept"])
        add(first.prefix + "beta", [tag + first.names[j] for j in first.beta])
        add(stage.sigma.name, [tag + "sigma"])
    added = {tag + r.names[j] for tag, r in zip(tags, spec.regressions) for j in r.added}
    return pd.DataFrame({name: draws for name, draws in columns.items() if name not in added})


def dimensions(spec: Spec) -> tuple[Dims, Coordinates]:
    """Each vector's dimension, and each dimension's labels."""
    dims = {p.name: [p.dim] for p in spec.parameters if p.dim}
    coords = {p.dim: p.labels or [] for p in spec.parameters if p.dim}
    for r in spec.regressions:
        dims[r.prefix + "beta"] = [r.prefix + "term"]
        dims[r.prefix + "u"] = dims[r.prefix + "u_unit"] = [r.prefix + "basis"]
        coords[r.prefix + "term"] = [r.names[j] for j in r.beta]
        coords[r.prefix + "basis"] = [r.names[j] for j in r.u]
    coords["smooth"] = [part.label for part in spec.main.parts if part.has_edf]
    coords["group"] = spec.design.absorbed.names if spec.design.absorbed else []
    dims |= {"fe": ["group"], "fe_contrast": ["contrast"]}
    dims |= {"edf": ["smooth"], MEMBER_WEIGHTS: ["matrix"], "y": ["unit"]}
    dims |= {name + WORKING: axes for name, axes in dims.items()}
    return dims, coords | {
        "unit": spec.id_labels(),
        "contrast": np.arange(spec.design.absorbed_rank),
    }
