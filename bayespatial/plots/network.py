"""Impacts between units as a directed graph (Debarsy and Ertur 2016, Figures 6 and 7)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import Bbox

from bayespatial.base.arrays import Array
from bayespatial.base.errors import IdentificationWarning, warn
from bayespatial.base.foreign import OnAxes
from bayespatial.base.parallel import generator
from bayespatial.base.text import plot_label
from bayespatial.plots.maps import add_outline
from bayespatial.plots.style import COLOURS, axes
from bayespatial.weights.coordinates import Coords

_POSITIVE, _NEGATIVE, _WIDEST, _LARGEST, _FONT = "0.3", "#B2182B", 3.0, 600.0, 7


def force_layout(strength: Array, seed: int | None, steps: int = 300) -> Array:
    """Fruchterman and Reingold (1991): all units repel each other, and links pull them together."""
    n, pull = len(strength), np.maximum(strength, strength.T)
    xy, spacing = generator(seed).random((n, 2)) - 0.5, n**-0.5
    for heat in np.linspace(0.1, 0.001, steps):
        gaps = xy[:, None] - xy
        distance = np.maximum(np.linalg.norm(gaps, axis=-1), 1e-4)
        force = (gaps * ((spacing / distance) ** 2 - pull * distance / spacing)[..., None]).sum(1)
        force -= 2 * xy  # or units without links would drift far off
        xy += heat * force / np.maximum(np.linalg.norm(force, axis=1, keepdims=True), heat)
    return xy


def _label(ax: Axes, xy: Array, areas: Array, names: list[str]) -> None:
    """Largest first. A name that would cover another is left out."""
    ax.figure.draw_without_rendering()
    taken: list[Bbox] = []
    for j in np.argsort(-areas, kind="stable")[:100]:
        reach = np.sqrt(areas[j]) / 2 + 0.7 * _FONT
        for offset in [(0, 0)] * int(areas[j] > 250) + [(0, reach), (0, -reach)]:
            style = {"ha": "center", "va": "center", "fontsize": _FONT, "zorder": 4}
            text = ax.annotate(names[j], xy[j], offset, textcoords="offset points", **style)
            text.set_in_layout(False)
            box = text.get_window_extent()
            if not any(box.overlaps(other) for other in taken):
                taken.append(box)
                break
            text.remove()


def plot_network(
    table: pd.DataFrame,
    variable: str,
    xy: Array | None,
    axis_names: Coords,
    links: int,
    groups: pd.Series | None,
    prob: float,
    seed: int | None,
    ax: OnAxes,
    outline: pd.DataFrame | pd.Series | None = None,
) -> Axes:
    """`table` holds the impact of every unit on every other. Without `xy` they are laid out."""
    ids = table.index.levels[0]
    n = len(ids)
    impact = table["estimate"].to_numpy().reshape(n, n) * (1 - np.eye(n))
    credible = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy().reshape(n, n)
    size, emitted = np.abs(impact) * credible, np.abs(impact).sum(axis=0)
    strongest = np.argsort(-size, axis=None, kind="stable")[: min(links, np.count_nonzero(size))]
    if not len(strongest):
        warn(
            f"No impact of {variable} between units has a {100 * prob:g}% interval that excludes "
            "0, so the network has no arrows. A lower prob= may show some.",
            IdentificationWarning,
        )
    drawn = np.zeros((n, n))
    drawn.flat[strongest] = size.flat[strongest] / size.max()
    ax = axes(ax, (9.0, 7.0) if xy is None else (11.0, 5.0))
    if xy is None:
        xy = force_layout(np.sqrt(drawn), seed)
        ax.set_axis_off()
    elif axis_names is not None:
        ax.set(xlabel=plot_label(axis_names[0]), ylabel=plot_label(axis_names[1]))
    areas = 15 + _LARGEST * min(1, 60 / n) * emitted / (emitted.max() or 1)
    for i, j in zip(*np.unravel_index(strongest[::-1], (n, n))):
        arrow = FancyArrowPatch(
            xy[j],
            xy[i],
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.12",
            mutation_scale=6 + 5 * drawn[i, j],
            linewidth=max(_WIDEST * drawn[i, j], 0.2),
            color=_POSITIVE if impact[i, j] > 0 else _NEGATIVE,
            alpha=0.25 + 0.5 * drawn[i, j],
            shrinkA=np.sqrt(areas[j]) / 2,
            shrinkB=np.sqrt(areas[i]) / 2,
        )
        ax.add_artist(arrow)
    codes, names = (np.full(n, -1), []) if groups is None else pd.factorize(groups, sort=True)
    palette = np.array(COLOURS[::-1])
    colours = palette[np.maximum(codes, 0) % len(palette)]
    order = np.argsort(-areas)  # small units on top
    ax.scatter(*xy[order].T, areas[order], colours[order], edgecolors="w", linewidths=0.6, zorder=3)
    key = [
        Line2D([], [], marker="o", ls="", color=palette[k % len(palette)], label=plot_label(name))
        for k, name in enumerate(names)
    ]
    for sign, colour in ((1, _POSITIVE), (-1, _NEGATIVE)):
        if (largest := (sign * impact * (drawn > 0)).max()) > 0:
            width, label = _WIDEST * largest / size.max(), f"impact of {sign * largest:.2g}"
            key.append(Line2D([], [], color=colour, linewidth=width, label=label))
    if key:
        ax.legend(handles=key, fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if outline is not None:
        add_outline(ax, outline, xy)
    ax.margins(0.08)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title(
        f"Impacts of {plot_label(variable)}: the {len(strongest):,} strongest of the "
        f"{np.count_nonzero(size):,} whose {100 * prob:g}% intervals exclude 0\n"
        "Arrows leave their source; a unit's area grows with what it emits",
        fontsize=9,
    )
    _label(ax, xy, areas, [plot_label(i) for i in ids])
    return ax
