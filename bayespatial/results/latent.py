"""Each row's own risk or signal, given all the data."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_finite
from bayespatial.base.summaries import summarize, tails
from bayespatial.equation.spec import Spec
from bayespatial.results.draws import FitDraws


def _latent(spec: Spec, values: Values) -> Array:
    """Draws by the fitted rows."""
    family = spec.family
    if family.is_smooth:
        return family.expected(values["z"], np.zeros(1)) / getattr(family, "trials", 1.0)
    if family.is_latent:
        return values["z"]
    return spec.outcomes(values) - spec.innovations(values) - spec.controls(values)


class FitLatent(FitDraws):
    def latent(
        self, above: float | None = None, *, prob: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """Each row's smoothed risk or signal, given all the data, its own outcome included.

        For counts it is exp(z), the mean over the exponential of the offset: a rate, or a relative
        risk if the offset is the log of the expected counts. It leaves out the noise that
        `dispersion` describes. For a logit it is the probability, and for a probit, a Tobit or an
        ordered outcome z itself. For a normal outcome it is y less its independent noise.

        Parameters
        ----------
        above
            A value on that scale, for each row's probability of exceeding it.
        prob
            The probability of the intervals.
        draws
            How many of the draws to use; by default fewer where the rows are many.

        Returns
        -------
        pandas.DataFrame
            By row: estimate, sd, lower, upper and, with `above`, probability. `plot_map` draws it.

        Examples
        --------
        >>> signal = fit.latent(above=11.5)
        >>> list(signal.columns)
        ['estimate', 'sd', 'lower', 'upper', 'probability']
        >>> ax = fit.plot_map(signal, column="probability", coords=xy)
        """
        tails(prob)
        if above is not None:
            check_finite("above", above)
        spec, values = self.spec, self._for_outcomes(draws, self.spec.n)
        drawn, estimate = self._evaluate(lambda some: _latent(spec, some), values)
        table = self._masked(summarize(drawn, spec.ids, prob, estimate), values)
        kind = "risk of" if spec.family.is_smooth else "latent"
        table.attrs["label"] = label = f"{kind} {spec.response.label}"
        if above is not None:
            shares = (drawn > above).mean(axis=0)
            table["probability"] = np.where(table["sd"].isna(), np.nan, shares)
            table.attrs["probability"] = f"probability that {label} > {above:g}"
        return table
