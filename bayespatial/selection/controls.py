"""The same controls for all rivals, so that their evidence compares the models alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import respecified
from bayespatial.model import Model, model_of
from bayespatial.terms.added import GroupLevels, RowSums
from bayespatial.terms.rank import independent


def _row_sums(specs: list[Spec]) -> list[pd.Series]:
    found = [
        pd.Series(block.fitted[:, 0], spec.ids)
        for spec in specs
        for block in spec.design.added
        if isinstance(block, RowSums)
    ]
    return [found[j] for j in _distinct(pd.concat(found, axis=1))] if found else []


def _distinct(table: pd.DataFrame) -> list[int]:
    columns = table.fillna(table.mean()).to_numpy()
    columns = columns - columns.mean(axis=0)
    return np.flatnonzero(independent(columns, columns[:, :0])).tolist()


def _group_levels(specs: list[Spec]) -> dict[str, list[pd.DataFrame]]:
    """For each re() term: those that every rival has, and then those that rest on some weights."""
    tables: dict[str, list[pd.DataFrame]] = {}
    for block in (b for spec in specs for b in spec.design.added if isinstance(b, GroupLevels)):
        tables.setdefault(block.effects.label, []).append(block.levels_by_group)
    out = {}
    for label, (first, *others) in tables.items():
        common = [name for name in first if all(first[name].equals(t.get(name)) for t in others)]
        rest = [
            table.drop(columns=common).add_suffix(f" of rival {k}")
            for k, table in enumerate([first, *others], 1)
        ]
        every = pd.concat([first[common], *rest], axis=1)
        out[label] = [first[common], every.iloc[:, _distinct(every)].drop(columns=common)]
    return out


def shared_controls(models: Mapping[str, Model]) -> dict[str, Any]:
    """As options of a `Spec`. There are none if no rival has a control."""
    specs = [model.spec for model in models.values()]
    found = {"row_sums": _row_sums(specs), "group_levels": _group_levels(specs)}
    return {name: controls for name, controls in found.items() if controls}


def with_controls(model: Model, controls: Mapping[str, Any]) -> Model:
    return model_of(respecified(model.spec, **controls)) if controls else model
