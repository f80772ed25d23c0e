"""The PyMC model that the samplers run on: the same priors, and the coefficients integrated out."""

import numpy as np
import pymc as pm

from bayespatial.base.arrays import Array
from bayespatial.gaussian.base import Likelihood
from bayespatial.graph.ops import VectorFunction, jacobian, joined
from bayespatial.graph.variables import variable


def collapsed_model(likelihood: Likelihood) -> pm.Model:
    layout = likelihood.layout

    def slopes(point: Array) -> Array:
        exact = likelihood.exact_slopes(point)
        rest = len(point) - len(exact)

        def of_the_rest(rows: Array) -> Array:
            return likelihood.log_density(np.c_[rows, np.tile(point[rest:], (len(rows), 1))])

        return np.r_[jacobian(of_the_rest, point[:rest], layout.units[:rest])[:, 0], exact]

    with pm.Model(model=None) as model:
        point = joined([variable(parameter) for parameter in layout.parameters], layout.size)
        pm.Potential("likelihood", VectorFunction(likelihood.log_density, 1, slopes)(point)[0])
    return model
