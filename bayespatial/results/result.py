"""What every kind of fit can do: show itself, be compared, and be saved."""

import os
from typing import Any

import pandas as pd

from bayespatial.base.display import Shown


class Result(Shown):
    """A subclass is listed in results/saving.py under its `_kind`."""

    _kind: str

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def _responses(self) -> pd.DataFrame:
        """The observed responses by id. Fits can be compared only if these are the same."""
        raise NotImplementedError

    def _to_state(self) -> dict[str, Any]:
        """Nested dicts and lists of plain values, arrays and pandas objects."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any], idata: Any) -> "Result":
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `bayespatial.load` and ArviZ both open."""
        from bayespatial.results.storage import save

        save(self, path)

    def _shown_table(self) -> pd.DataFrame:
        return self.summary()
