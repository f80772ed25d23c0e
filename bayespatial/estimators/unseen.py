"""Whether the rows that a table lacks were unseen, or did not exist."""

from bayespatial.equation.spec import Spec


def with_unseen(spec: Spec) -> Spec:
    """The decision stands in the options, so a saved fit or a simulation does not make it again."""
    return spec
