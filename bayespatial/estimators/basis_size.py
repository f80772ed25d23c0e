"""The size of a basis that the user left open."""

from bayespatial.equation.spec import Spec


def grown(spec: Spec) -> Spec:
    """The decision stands in the options, so a saved fit or a simulation does not make it again."""
    return spec
