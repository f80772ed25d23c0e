"""Types of the libraries that load late. Editors see the real ones, and nothing is imported."""

from typing import TYPE_CHECKING, TypeAlias

__all__ = ["Axes", "Container", "Dataset", "ELPDData", "OnAxes", "PyMCModel", "TensorVariable"]

if TYPE_CHECKING:
    from arviz import ELPDData, InferenceData
    from matplotlib.axes import Axes
    from pymc import Model as PyMCModel
    from pytensor.tensor import TensorVariable
    from xarray import Dataset, DataTree

    OnAxes: TypeAlias = Axes | None  # None makes a new figure
    Container: TypeAlias = InferenceData | DataTree  # under ArviZ 0, and under ArviZ 1
else:
    globals().update({name: type(name, (), {}) for name in __all__})
