"""The figures that the command line writes."""

import os
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt

from bayespatial.base.atomic import atomic_path
from bayespatial.terms.smooth import Smooth


def curved_variables(fit: Any) -> list[str]:
    """The variables that have a smooth of their own."""
    design = fit._spec.design
    smooths = [b.unlagged for b in design.blocks if isinstance(b.unlagged, Smooth)]
    held = [e for s in smooths if s.function == "s" and not s.by for e in s.moderators[0].walk()]
    return [name for name, variable in design.variables.items() if variable in held]


def curve_sheet(fits: Mapping[str, Any], variables: list[str]) -> Any:
    """A figure with the total effect of each variable, one curve a fit."""
    columns = min(3, len(variables))
    rows = -(-len(variables) // columns)
    figure = plt.figure(figsize=(4 * columns, 3.4 * rows), layout="constrained")
    for k, variable in enumerate(variables):
        ax = figure.add_subplot(rows, columns, k + 1)
        for name, fit in fits.items():
            fit.plot_curve(variable, "total", ax=ax, label=name if k == 0 else None)
    figure.suptitle("Total effects, with 95% intervals")
    return figure


def write_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=130)
    plt.close(figure)
