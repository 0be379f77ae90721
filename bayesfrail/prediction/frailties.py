"""The posterior of each cluster's or person's own frailty."""

from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.data.lifetimes import Lifetimes
from bayesfrail.errors import DataError, caution
from bayesfrail.hazards.frailties.gamma import Gamma
from bayesfrail.hazards.simulation import remaining_lives
from bayesfrail.hazards.survival import ModelSurvival, map_rows
from bayesfrail.likelihood.exact import observations_of
from bayesfrail.likelihood.lives.shared_frailty import Members, carried_hazard, ranks
from bayesfrail.likelihood.lives.terms import members_of, sorted_rows
from bayesfrail.likelihood.observations import transition_shares
from bayesfrail.likelihood.terms import ALL, from_encoded
from bayesfrail.model.design import Design
from bayesfrail.model.effects.base import Coefficients, batches_of_draws, count_draws
from bayesfrail.model.pairs import CORRELATION
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.plots.drawable import CATEGORICAL
from bayesfrail.prediction.evaluation import MOST_VALUES
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.results.estimate import Estimate


@np.errstate(all="ignore")
def _draw(
    design: Design,
    rows: np.ndarray,
    members: Members,
    coefficients: Coefficients,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a frailty by draw and person."""
    spec, data = design.spec, design.data
    assert isinstance(data, Lifetimes)
    by_row = from_encoded(NUMPY, spec, coefficients, design.values[rows])
    shape = (count_draws(coefficients), len(rows))
    entry = data.entries(spec.origin)[rows] - spec.origin
    carried = carried_hazard(by_row, entry, ranks(members.person))
    exit = np.tile(data.exit[rows] - spec.origin, (shape[0], 1))
    if data.width is not None and len(ranged := np.flatnonzero(data.width[rows] > 0)):
        # A death that is known only to an interval is first drawn within that.
        def flat(by_death: np.ndarray) -> np.ndarray:
            return np.broadcast_to(by_death, (shape[0], len(ranged))).ravel()

        survival = map_rows(ModelSurvival(by_row(ranged).carrying(carried[:, ranged])), flat)
        width = flat(data.width[rows[ranged]])
        years = remaining_lives(survival, flat(exit[:, ranged]), width, rng, window=width)
        exit[:, ranged] += np.minimum(years, width).reshape(shape[0], -1)
    last = np.diff(members.person, append=-1) != 0
    A = np.broadcast_to(by_row(ALL).cumulative_hazard(exit) + carried, shape)[:, last]
    transitions = list(transition_shares(data, spec.hazard, rows).T)
    return members.draw_frailties(
        by_row, A, members.hazards_at_death(by_row, exit, transitions), rng
    )


def own_frailties(
    design: Design, posterior: Posterior, rng: np.random.Generator, **interval: Any
) -> Estimate:
    """Return what `Fit.frailties` describes."""
    spec, data = design.spec, design.data
    if spec.hazard.frailty is None:
        raise DataError("This model has no frailty to describe. Give it one, such as bf.Gamma().")
    if not isinstance(data, Lifetimes):
        raise DataError(
            "Counts do not tell people apart, so they have no frailties of their own. For the "
            "survivors' distribution, use frailty_mean() and frailty_quantile()."
        )
    rows = sorted_rows(data)
    members = members_of(data, spec, rows)
    points, correlated = observations_of(design).points(), spec.predictor(CORRELATION) is not None
    # People come in the order of the data, and a cluster has the frailty of its first one.
    kept = np.argsort(rows[members.first_spells]) if correlated else members.person[members.starts]
    kind, labels = points.kind, points.labels
    if correlated:
        frame = data.table.frame
        labels = pd.Index(data.table.column(data.sources["id"])) if data.spells else frame.index
        kind, labels = "person", labels.to_flat_index()[rows[members.first_spells[kept]]]
    if posterior.size * len(kept) > MOST_VALUES:
        most = MOST_VALUES // (len(kept) * posterior.shape[0])
        raise DataError(
            f"{posterior.size:,} draws of {len(kept):,} frailties are more than the limit of "
            f"{MOST_VALUES:,} numbers. Pass draws={max(most, 1)} or fewer."
        )
    batches = batches_of_draws(posterior.coefficients, len(rows))
    values = np.concatenate([_draw(design, rows, members, x, rng)[:, kept] for x in batches])
    notes = ["Each is relative to the mean at the origin, which is 1."]
    if not correlated and (not isinstance(spec.hazard.frailty, Gamma) or spec.hazard.not_frail):
        text = "The means and SDs are exact. The intervals are those of gammas with these moments."
        notes.append(caution("approximate_frailties", text))
    coords = {kind: (kind, labels, {CATEGORICAL: 1})}
    return posterior.estimate(
        values, "frailty", coords, subject=f"{kind} itself", notes=notes, unit="", **interval
    )
