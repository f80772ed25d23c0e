"""Units in groups, and the dense algebra of their effects."""

import numpy as np
import pandas as pd
from cases import world
from scipy.linalg import logm

PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"


def regions(n=90, kind="row", seed=0):
    """`world` with uneven spatial regions, crossed classes, and an endogenous `q`."""
    data, W, matrix = world(n, kind, seed)
    rng = np.random.default_rng(seed)
    data["region"] = (data["east"] // 334 + 3 * (data["north"] // 500)).astype(int)
    data["kind"], data["w"] = rng.integers(0, 4, n), rng.normal(size=n)
    data["q"] = data["w"] + 0.3 * data["region"] + rng.normal(size=n)
    data["y"] += 0.4 * data["region"] - 0.3 * data["kind"] + 0.5 * data["q"]
    return data, W, matrix


def dummies(data, *columns):
    return np.hstack([pd.get_dummies(data[column]).to_numpy(float) for column in columns])


def projector(columns):
    return columns @ np.linalg.pinv(columns)


def share(projection, links):
    """tr(P log(I - A))."""
    return np.trace(projection @ logm(np.eye(len(links)) - links)).real
