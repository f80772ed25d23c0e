"""The methods that every fit of a System has."""

import re

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.encoding import State, encode
from bayespatial.base.errors import (
    BayespatialError,
)
from bayespatial.estimators.strength import f_text
from bayespatial.results.storage import fingerprint, weights_state
from bayespatial.system.reference.moments import strength_table
from bayespatial.system.results.groups import SystemGroups
from bayespatial.system.results.impacts import SystemImpacts
from bayespatial.system.results.predictions import SystemPredictions
from bayespatial.system.results.taxonomy import SystemTaxonomy
from bayespatial.system.spec import SystemSpec
from bayespatial.tables.kinds import plain, plain_table
from bayespatial.tables.names import find_column, is_level
from bayespatial.terms.design import Design


class SystemFit(SystemImpacts, SystemPredictions, SystemTaxonomy, SystemGroups):
    def instrument_strength(self) -> pd.DataFrame:
        """Weak-instrument statistics of each equation, with its coefficients held constant.

        Returns
        -------
        pandas.DataFrame
            The table of `System.instrument_strength`.

        Examples
        --------
        >>> system_fit.instrument_strength()[["F", "robust_F"]].round()
                         F  robust_F
        growth: fdi  919.0     913.0
        fdi: growth  438.0     491.0
        """
        return strength_table(self.spec)

    @property
    def _tagged_designs(self) -> dict[str, Design]:
        return {f"{equation.name}: ": equation.design for equation in self.spec.equations}

    @property
    def _first_stage_f(self) -> dict[str, str]:
        rows = self.summary()["estimate"].items()
        found = ((re.fullmatch(r"(.*): first-stage F\[(.*)\]", row), f) for row, f in rows)
        return {f"{match[1]}: {match[2]}": f_text(f) for match, f in found if match}

    def _first_stage_rows(self, rows: pd.Index) -> list[str]:
        pattern = r": (first-stage F\[|first stage\[|Cragg-Donald F$)"
        return [row for row in rows if isinstance(row, str) and re.search(pattern, row)]

    def _unsigned_rows(self, rows: pd.Index) -> list[str]:
        terms = {
            tag + name for tag, design in self._tagged_designs.items() for name in design.names
        }
        pattern = r"(^|: )(sigma|nu|tau)($|\[)"
        return [row for row in rows if row not in terms and re.search(pattern, str(row))]

    def _with_strength(self, summary: pd.DataFrame) -> pd.DataFrame:
        statistics = {}
        for label, row in self.instrument_strength().iterrows():
            equation, term = str(label).split(": ", 1)
            statistics[f"{equation}: first-stage F[{term}]"] = row["F"]
            statistics[f"{equation}: Cragg-Donald F"] = row["cragg_donald_F"]
        extra = pd.DataFrame({"estimate": pd.Series(statistics, dtype=float)})
        return pd.concat([summary, extra]) if statistics else summary


def system_state(spec: SystemSpec) -> State:
    used = {find_column(spec.table, c) for c in spec.data if not is_level(spec.table, c)}
    kept = [c in used or _can_save(values) for c, values in spec.table.items()]
    chosen = spec.likelihood.priors if "likelihood" in vars(spec) else {}  # an estimate has none
    return {
        "arguments": spec.arguments,
        "table": plain_table(spec.table.loc[:, kept]),
        "priors": {name: prior._to_state() for name, prior in spec.given_priors.items()},
        "chosen": {name: prior._to_state() for name, prior in chosen.items()},
        "weights": weights_state(spec.given_weights),
        "fingerprint": system_fingerprint(spec),
    }


def system_fingerprint(spec: SystemSpec) -> Array:
    return fingerprint(np.hstack([e.design.matrix(slice(200)) for e in spec.equations]))


def _can_save(values: pd.Series) -> bool:
    """Columns beyond the model's are kept for by=, unless they hold objects such as shapes."""
    try:
        encode(plain(values), [])
    except BayespatialError:
        return False
    return True
