"""Draws that a user made with PyMC, from `model.pymc` or from a model written by hand."""

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import WORKING, Draws, split_working
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.foreign import Container, Dataset
from bayespatial.equation.regression import Regression
from bayespatial.equation.report import dimensions
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import FREE_LATENT
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.priors.parameter import free_values
from bayespatial.samplers.kept import latent_state, stride_for
from bayespatial.samplers.run import Run, checked


class _Trace:
    """Its variables by name, checked against a model's dimensions."""

    def __init__(self, spec: Spec, posterior: Dataset) -> None:
        self._posterior, (self._dims, self._coords) = posterior, dimensions(spec)
        self.unread = [str(name) for name in posterior.data_vars if not str(name).endswith("__")]

    def __contains__(self, name: str) -> bool:
        return name in self._posterior

    def read(self, name: str, size: int | None = None) -> Array:
        """Draws, or draws by `size`. Labels that the trace has decide the order."""
        variable = self._posterior[name].transpose("chain", "draw", ...)
        self.unread = [other for other in self.unread if other != name]
        if int(np.prod(variable.shape[2:])) != (size or 1):
            raise BayespatialError(
                f"{name} has the shape {variable.shape[2:]}, and the model needs {size or 1} of it."
            )
        if size and name in self._dims and variable.ndim == 3:
            wanted = list(map(str, np.asarray(self._coords[self._dims[name][0]])))
            labels = variable[variable.dims[2]].to_numpy()
            if labels.dtype.kind in "OUT":
                if sorted(given := list(map(str, labels))) != sorted(wanted):
                    raise BayespatialError(
                        f"{name} has the labels {listing(given)}, and the model {listing(wanted)}."
                    )
                variable = variable[..., [given.index(label) for label in wanted]]
        draws = np.array(variable, dtype=float)
        return draws.reshape(-1, size) if size else draws.ravel()


def _coefficients(trace: _Trace, r: Regression) -> Values:
    """Under the names of model.pymc, or else under those of their terms."""
    out, lacking = {}, []
    for name, which in (("Intercept", r.intercept), ("beta", r.beta), ("u", r.u)):
        key, size = r.prefix + name, len(which) if isinstance(which, list) else None
        if which is None or size == 0:
            continue
        if key in trace:
            out[key] = trace.read(key, size)
        elif name == "beta" and all(r.prefix + r.names[j] in trace for j in r.beta):
            out[key] = np.column_stack([trace.read(r.prefix + r.names[j]) for j in r.beta])
        elif name == "u" and not r.prefix and all(p.label in trace for p in r.parts if p.has_edf):
            out[key] = _smooths(trace, r)
        else:
            terms = {
                "beta": [r.names[j] for j in r.beta],
                "u": [p.label for p in r.parts if p.has_edf],
            }
            lacking.append(key + (f" (or {listing(terms[name])})" if name in terms else ""))
    if lacking:
        raise BayespatialError(f"The draws lack {listing(lacking)}.")
    return out


def _smooths(trace: _Trace, r: Regression) -> Array:
    """From each smooth's value at every row, which shows whether its basis is the model's."""
    parts = []
    for part in (part for part in r.parts if part.has_edf):
        values, columns = trace.read(part.label, r.design.n).T, r.design.matrix()[:, part.columns]
        fitted = np.linalg.lstsq(columns, values)[0]
        if part.through or np.abs(columns @ fitted - values).max() > 1e-6 * np.abs(values).max():
            raise BayespatialError(
                f"The draws of {part.label} are not functions that the model's term can take. "
                "Build them by bsp.basis on the same rows, in the same order and with the same k."
            )
        parts.append(fitted.T)
    return np.hstack(parts)


def has_controls(spec: Spec, idata: Container) -> bool:
    """A model of the user's own has only the terms that they wrote."""
    posterior = (compat.groups(idata) if hasattr(idata, "groups") else {}).get("posterior", {})
    if "beta" in posterior:
        return np.prod(posterior["beta"].shape[2:]) == len(spec.main.beta)
    return all(spec.main.names[j] in posterior for j in spec.main.added)


def run_of(spec: Spec, idata: Container) -> Run:
    groups = compat.groups(idata) if hasattr(idata, "groups") else {}
    if not callable(getattr(idata, "to_netcdf", None)) or "posterior" not in groups:
        raise BayespatialError("Expected what pm.sample returns, with its posterior group.")
    _check_response(spec, groups.get("observed_data"))
    trace, chains = _Trace(spec, groups["posterior"]), groups["posterior"].sizes["chain"]
    coefficients = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
    taus = {r.tau.name for r in spec.regressions if r.tau}
    wanted = [p for p in spec.parameters if p.name not in coefficients]
    if lacking := [p.name for p in wanted if p.name not in trace and p.name not in taus]:
        raise BayespatialError(f"The draws lack {listing(lacking)}.")
    values = {
        p.name: trace.read(p.name, p.dim and p.size or None) for p in wanted if p.name in trace
    }
    for regression in spec.regressions:
        values |= _coefficients(trace, regression)
    if absorbed := spec.design.absorbed:
        if "fe" not in trace:
            raise BayespatialError("The draws lack fe.")
        values["fe"] = trace.read("fe", len(absorbed.names))
    values |= free_values([p for p in spec.explicit_parameters if p.name in values], values)
    for name, draws in list(values.items()):
        if name + WORKING in trace:
            values[name + WORKING] = trace.read(name + WORKING, *draws.shape[1:])
    if spec.lag.is_learned:
        values[MEMBER_WEIGHTS] = spec.lag.evaluate(values)[MEMBER_WEIGHTS]
        if any(p.name + WORKING in values for p in spec.lag.parameters[1:]):
            working = spec.lag.evaluate(split_working(values)[1])
            values[MEMBER_WEIGHTS + WORKING] = working[MEMBER_WEIGHTS]
    if not all(np.isfinite(draws).all() for draws in values.values()):
        raise BayespatialError("Some draws are not finite, or lie outside the model's range.")
    for name in [r.prefix + "u_unit" for r in spec.regressions] + ["fe_contrast", "fe_sd"]:
        if name in trace:
            shape = groups["posterior"][name].shape[2:]
            values[name] = trace.read(name, *shape)
    info: State = {"method": "pymc", "log_evidence": np.nan, "log_evidence_se": np.nan}
    if spec.family.is_latent and "z" in trace:
        z = Draws(values, chains).by_chain(trace.read("z", spec.n))
        stride = stride_for(spec, *z.shape[:2])
        info |= latent_state(z[:, ::stride] - spec.z, stride)
    added = [name for name in trace.unread if name not in (*values, FREE_LATENT)]
    return checked(spec, values, chains, compat.sampler_statistics(groups), info | {"added": added})


def _check_response(spec: Spec, observed: Dataset | None) -> None:
    y = np.asarray(observed["y"]) if observed is not None and "y" in observed else spec.seen_y
    if y.shape != spec.seen_y.shape or not np.allclose(
        y, spec.seen_y, 1e-6, 1e-8 * spec.seen_y.std()
    ):
        raise BayespatialError(
            f"The draws were fitted to another y than {spec.response.label} in the model's rows "
            "and their order."
        )
