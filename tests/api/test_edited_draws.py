"""A fit whose idata the user has changed."""

import arviz as az
import pytest
from injected import as_fit
from numpy.testing import assert_allclose

import bayesfrail as bf


@pytest.fixture
def fit():
    df = bf.datasets.channing()
    people = bf.Lifetimes(df.assign(house=df.index % 3), entry="entry", exit="exit", event="died")
    model = bf.Model(people, level="sex + (1 | house)", origin=60)
    prior = model.prior_predictive(seed=0, draws=100)
    return as_fit(model, prior)


def test_selected_draws_give_those_draws_of_a_quantity(fit):
    whole = fit.hazard(70, by="house").draws
    fit.idata = fit.idata.sel(draw=slice(30, None, 2))
    assert_allclose(fit.hazard(70, by="house").draws, whole[:, 30::2])


@pytest.mark.parametrize(
    "edit",
    [
        lambda posterior: posterior.sel(house=[2, 0, 1]),
        lambda posterior: posterior.sel(house=[1, 2]),
        lambda posterior: posterior.isel(level_term=[1, 0]),
        lambda posterior: posterior.isel(draw=slice(None, None, -1)),
        lambda posterior: posterior.isel(draw=slice(50)),
        lambda posterior: posterior.isel(chain=0),
    ],
)
def test_a_rearranged_posterior_is_refused(fit, edit):
    fit.idata["posterior"] = edit(fit.idata["posterior"].to_dataset())
    with pytest.raises(bf.DataError, match=r"fit\.idata was edited"):
        fit.hazard(70, at={"house": 1})


def test_the_diagnostics_are_those_of_the_selected_draws(fit):
    fit.idata.attrs["terms"] = 0
    fit.summary()
    fit.idata = fit.idata.sel(draw=slice(80, None))
    expected = az.ess(fit.idata, var_names="variance")["variance"].item()
    assert fit.summary().loc["variance", "ess_bulk"] == pytest.approx(expected)
