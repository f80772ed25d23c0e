"""NUTS by nutpie, which runs its chains in threads: there is no process to spawn or strand."""

from collections.abc import Sequence
from typing import Any

from bayespatial.base import compat
from bayespatial.base.arrays import Values
from bayespatial.base.foreign import Dataset, PyMCModel
from bayespatial.base.progress import is_shown


def nuts(
    model: PyMCModel,
    start: Values,
    seed: int,
    names: Sequence[str] | None = None,
    jitter: bool = True,
    progressbar: bool = True,
    **options: Any,
) -> dict[str, Dataset]:
    """ArviZ's groups, with the variables `names`. Without `jitter` all chains begin at `start`.

    `options` are draws, tune, chains and target_accept.
    """
    import nutpie

    options |= {"seed": seed, "progress_bar": progressbar and is_shown(), "save_warmup": False}
    with compat.quiet():
        compiled = nutpie.compile_pymc_model(
            model, initial_points=dict(start), jitter_rvs=None if jitter else set(), var_names=names
        )
        found = compat.groups(nutpie.sample(compiled, **options))
    sizes = found["posterior"].sizes if "posterior" in found else {}
    if (sizes.get("chain"), sizes.get("draw")) != (options["chains"], options["draws"]):
        raise KeyboardInterrupt  # nutpie answers an interrupt with what it has so far
    return found
