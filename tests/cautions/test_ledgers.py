"""The ledgers of all causes at once, against those of one cause at a time."""

from dataclasses import replace

import competing
import numpy as np
import pytest

import bayesfrail as bf
from bayesfrail.api.mle import estimates_of
from bayesfrail.cautions.case import Case
from bayesfrail.cautions.groupings import groupings_of
from bayesfrail.cautions.ledger import ledgers, ledgers_by_cause
from bayesfrail.likelihood.kinds import observations_of


def model_of(kind):
    if kind == "cells":
        data = bf.Counts(competing.cells(), **competing.CELLS)
        return bf.Model(data, level="male", origin=competing.ORIGIN, overdispersion=True)
    df = competing.lives(1500)
    df["pair"] = df.index // 2
    options = {"exact": {}, "intervals": {"death_within": 1}, "clusters": {"cluster": "pair"}}
    data = bf.Lifetimes(df, **competing.ROLES, **options[kind])
    return bf.Model(data, level="male", origin=competing.ORIGIN)


@pytest.mark.filterwarnings("ignore::bayesfrail.FitWarning")
@pytest.mark.parametrize("kind", ["exact", "intervals", "clusters", "cells"])
def test_each_cause_has_the_ledgers_that_it_would_have_alone(kind):
    case = Case.at(estimates_of(model_of(kind).mle()))
    whole = observations_of(case.design)
    edges = whole.coarse_edges()
    layout = len(edges) - 1, groupings_of(case.design)
    together = ledgers_by_cause(case, whole, whole.pieces(edges), *layout)
    assert len(together) == len(competing.LABELS)
    for cause, books in enumerate(together):
        view = observations_of(replace(case.design, cause=cause))
        alone = ledgers(case, view, view.pieces(edges), *layout)
        for found, wanted in zip(books, alone, strict=True):
            np.testing.assert_equal(vars(found), vars(wanted))
