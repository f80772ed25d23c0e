"""Every public call has Parameters, Returns and an example, and the examples run."""

import doctest
import inspect
import re
import runpy
from functools import cached_property
from typing import get_args, is_typeddict

import pytest
from cases import ROOT

import bayespatial as bsp
from bayespatial.results.result import Result

# Users get these from other calls, so their constructors are no part of the interface.
RESULTS = (Result, bsp.MinimumJ, bsp.SideBySide, bsp.Simulation, bsp.SmoothBasis)
RESULTS += (bsp.SystemSimulation,)


def is_ours(thing):
    home = getattr(thing, "__module__", "")
    # Those two hold others' types, and pandas' own methods with their labels guarded.
    others = "bayespatial.base.foreign", "bayespatial.base.exports"
    return home.startswith("bayespatial.") and home not in others


def returned(annotation):
    """Our own classes within a return annotation."""
    if arguments := get_args(annotation):
        return [found for argument in arguments for found in returned(argument)]
    return [annotation] if inspect.isclass(annotation) and is_ours(annotation) else []


def interface():
    """The public calls and the public properties, each under the name of its definition."""
    waiting = [getattr(bsp, name) for name in bsp.__all__ if name != "datasets"]
    waiting += [getattr(bsp.datasets, name) for name in bsp.datasets.__all__]
    calls, properties = {}, {}
    while waiting:
        thing, found = waiting.pop(), calls
        if isinstance(thing, property | cached_property):
            thing, found = getattr(thing, "fget", None) or thing.func, properties
        thing = getattr(thing, "__func__", thing)
        if not is_ours(thing) or not callable(thing) or found.get(thing.__qualname__) is thing:
            continue
        assert found.setdefault(thing.__qualname__, thing) is thing
        if inspect.isclass(thing):
            names = [name for name in dir(thing) if not name.startswith("_")]
            waiting += [inspect.getattr_static(thing, name) for name in names]
        else:
            waiting += returned(inspect.signature(thing).return_annotation)
    return dict(sorted(calls.items())), dict(sorted(properties.items()))


CALLS, PROPERTIES = interface()


def sections(call):
    """Of the call's own docstring, never an inherited one."""
    summary, *parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(call.__doc__ or ""), flags=re.M)
    return {"Summary": summary, **dict(zip(parts[::2], parts[1::2]))}


def entries(section):
    """Each name with its description. Several names may share one."""
    found = re.findall(r"^(\S.*)\n?((?:(?: .*)?\n?)*?)(?=^\S|\Z)", section, re.M)
    return [(name, text.strip()) for names, text in found for name in names.split(", ")]


def arguments(call):
    """By their names in a docstring, with the keys of those that pass options on."""
    if inspect.isclass(call) and issubclass(call, (Exception, *RESULTS)):
        return {}
    out = {}
    for name, own in inspect.signature(call).parameters.items():
        stars = {own.VAR_POSITIONAL: "*", own.VAR_KEYWORD: "**"}.get(own.kind, "")
        tables = filter(is_typeddict, get_args(own.annotation))
        out[stars + name] = [key for table in tables for key in table.__annotations__]
    return {name: keys for name, keys in out.items() if name not in ("self", "cls")}


def faults(call):
    parts, wanted = sections(call), arguments(call)
    if not parts["Summary"].strip():
        yield "no summary"
    given = entries(parts.get("Parameters", ""))
    if sorted(name for name, _ in given) != sorted(wanted):
        yield f"Parameters has {[name for name, _ in given]}, and the signature {list(wanted)}"
    for name, text in given:
        if not text:
            yield f"nothing on {name}"
        for key in wanted.get(name, []):
            if not re.search(rf"`{key}[`=]", text):
                yield f"nothing on the option {key}"
    if inspect.isclass(call):
        if issubclass(call, RESULTS) and not entries(parts.get("Attributes", "")):
            yield "no Attributes"
    elif inspect.signature(call).return_annotation is not None and not parts.get("Returns"):
        yield "no Returns"
    examples = doctest.DocTestParser().get_examples(parts.get("Examples", ""))
    if not examples:
        yield "no example"
    if any(doctest.SKIP in example.options for example in examples):
        yield "a skipped example"


def test_the_search_finds_every_kind_of_call():
    kinds = {"Model", "simulate", "lucas", "Weights.knn", "SAR.dist", "ImpactResult.what_if"}
    assert kinds <= CALLS.keys()
    assert {"Weights.n", "Model.pymc", "Sampled.converged"} <= PROPERTIES.keys()


def test_the_check_finds_what_a_docstring_lacks():
    def call(first, second, **options) -> int:
        """A summary.

        Parameters
        ----------
        first, options

        Examples
        --------
        >>> call(1, 2)  # doctest: +SKIP
        """

    assert list(faults(call)) == [
        "Parameters has ['first', 'options'], and the signature ['first', 'second', '**options']",
        "nothing on first",
        "nothing on options",
        "no Returns",
        "a skipped example",
    ]


def test_every_public_call_is_documented():
    assert [f"{name}: {fault}" for name, call in CALLS.items() for fault in faults(call)] == []


def test_every_public_property_is_documented():
    assert [name for name, getter in PROPERTIES.items() if not getter.__doc__] == []


@pytest.fixture(scope="module")
def ready():
    """The objects that every example may use."""
    return runpy.run_path(str(ROOT / "docs" / "reference" / "setup.py"))


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.filterwarnings("error::bayespatial.BayespatialWarning")
@pytest.mark.parametrize("name", CALLS)
def test_an_example_runs(name, ready, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    call, report = CALLS[name], []
    test = doctest.DocTestParser().get_doctest(call.__doc__, ready, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    try:
        result = runner.run(test, out=report.append, clear_globs=False)
    finally:
        plt.close("all")
    assert result.attempted and not result.failed, "".join(report)
    if inspect.isclass(call) and issubclass(call, RESULTS):
        made = [own for key, own in test.globs.items() if own is not ready.get(key)]
        example = next((own for own in made if isinstance(own, call)), None)
        assert example is not None, "the example does not show how to get one"
        listed = entries(sections(call)["Attributes"])
        assert [key for key, _ in listed if not hasattr(example, key)] == []
