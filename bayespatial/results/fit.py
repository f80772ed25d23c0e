"""The methods that a posterior and a reference estimate share."""

from bayespatial.results.local_moran import FitLocalMoran
from bayespatial.results.placebo import FitPlacebo
from bayespatial.results.plots import FitPlots


class Fit(FitPlots, FitPlacebo, FitLocalMoran):
    """What a `Posterior` and an `Estimate` share.

    Every table has the columns estimate, sd, lower and upper, equal-tailed at `prob`.

    Attributes
    ----------
    model
        The `Model` that was fitted.
    method
        The sampler or the estimator that ran.

    Examples
    --------
    >>> for result in (model.sample(seed=1), model.estimate("ml")):
    ...     print(result.method, list(result.impacts().columns))
    collapsed ['estimate', 'sd', 'lower', 'upper']
    ml ['estimate', 'sd', 'lower', 'upper']
    """
