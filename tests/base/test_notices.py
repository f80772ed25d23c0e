"""A model or a fit gives each warning once."""

import warnings

import pytest
from cases import world

import bayespatial as bsp
from bayespatial.base.notices import for_each, noticing


def heard(*calls):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for call in calls:
            call()
    return [str(w.message) for w in caught if issubclass(w.category, bsp.BayespatialWarning)]


def beyond(fit):
    return fit.curve("x", at=[99.0])


@pytest.fixture
def model():
    return bsp.Model("y ~ x", world()[0])


def test_each_fit_says_a_thing_once(model):
    one, other = model.estimate("ols"), model.estimate("ols")
    assert len(heard(lambda: beyond(one), lambda: beyond(one))) == 1
    assert len(heard(lambda: beyond(other))) == 1


def test_the_members_of_a_table_say_it_once_between_them(model):
    fits = {name: model.estimate("ols") for name in "ab"}
    (said,) = heard(*[lambda: for_each(fits, beyond, True)] * 2, lambda: beyond(fits["b"]))
    assert said.startswith("With 'a' and 'b': at= reaches beyond")


def test_a_warning_that_nobody_saw_is_still_given_and_an_error_is_always_raised(model):
    fit = model.estimate("ols")
    with warnings.catch_warnings(action="ignore"):
        beyond(fit)
    noticing(beyond, fit)
    assert len(heard(lambda: beyond(fit))) == 1
    with warnings.catch_warnings(action="error"), pytest.raises(bsp.DataWarning):
        beyond(fit)


def test_every_fit_that_has_not_converged_says_so(model):
    first, second = (heard(lambda: model.sample(8, seed=1, method="collapsed")) for _ in range(2))
    assert first and first == second
