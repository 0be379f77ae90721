"""From data to draws of their life tables."""

import hashlib
from typing import NamedTuple

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.causes import of_causes
from bayesfrail.errors import DataError, IntervalWarning, warn
from bayesfrail.formulas.expressions import quoted
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.inference.provenance import Provenance
from bayesfrail.quantities.posterior import Posterior
from bayesfrail.structure.assemble import Family
from bayesfrail.structure.build import build_design
from bayesfrail.structure.design import Design
from bayesfrail.structure.request import Request
from bayesfrail.tables.bands import DRAW, Bands, spec_of_bands
from bayesfrail.tables.cautions import Cautions
from bayesfrail.tables.counting import Counted, count, count_groups, finest_edges
from bayesfrail.tables.sampling_error import draw_rates
from bayesfrail.tables.within import starting_hazards, tilts

_MOST_RATES = 10**8


class Tables(NamedTuple):
    """The counts, their draws, and a line that says what the data hold."""

    counted: Counted
    posterior: Posterior
    data: str


def build_tables(
    data: Data, by: list[str], edges: np.ndarray | None, draws: int, seed: int | None
) -> Tables:
    """Count each group's deaths and years in bands of age, and draw their rates."""
    # A constant hazard by group reads the rows and their groups as a model would.
    formula = f"(1 | {':'.join(map(quoted, by))})" if by else "1"
    request = Request(Family(Piecewise([]), None), {LEVEL.name: formula}, 0.0, by_cause=True)
    design = build_design(data, request)
    causes = design.spec.hazard.causes
    if design.spec.calendar is not None:
        raise DataError("by='period' would run with age. Give a column of calendar years.")
    edges = finest_edges(design) if edges is None else edges
    factors = design.spec.factors
    groups = count_groups(design.spec)
    if draws * groups * (len(edges) - 1) * max(len(causes), 1) > _MOST_RATES:
        raise DataError(
            f"{draws:,} draws of {groups:,} groups in {len(edges) - 1} bands"
            f"{of_causes(len(causes))} are more than the limit of {_MOST_RATES:,} rates. Lower "
            "draws=, or give wider bands in ages=."
        )
    counted = count(design, edges)
    cautions = Cautions(counted, factors[0] if factors else None)
    if few := cautions.too_few():
        warn(few, IntervalWarning)

    bands = _bands(counted, *draw_rates(design, counted, draws, np.random.default_rng(seed)))
    oldest = edges[-1] if edges[-1] < np.inf else edges[-2]
    span = design.spec.span._replace(origin=edges[0], youngest=edges[0], oldest=oldest)
    notes = (*_left_out(design, counted), *cautions.notes())
    posterior = Posterior(
        spec_of_bands(bands, design.spec, span),
        (1, draws),
        {DRAW: np.arange(draws)[:, None]},
        design.mix(),
        Provenance("the observed death rates, with no law", notes),
        pairing=hashlib.sha256(bands.hazards[:, :, -1].tobytes()).hexdigest(),
        checks=(cautions,),
    )
    return Tables(counted, posterior, design.data.describe())


def _bands(counted: Counted, rates: np.ndarray, shares: np.ndarray) -> Bands:
    edges = counted.edges
    by_group = tilts(counted)
    for group, tilt in enumerate(by_group):
        rates[:, group] = starting_hazards(rates[:, group], tilt, np.diff(edges))
    hazards = np.ascontiguousarray(rates[:, None] * shares).reshape(-1, *rates.shape[1:])
    return Bands(edges[:-1] - edges[0], hazards, by_group)


def _left_out(design: Design, counted: Counted) -> list[str]:
    outside = design.data.death_count() - counted.deaths.sum()
    if outside <= 1e-9 * counted.deaths.sum():
        return []
    return [f"{outside:,.0f} of the data's deaths lie outside the ages given, and are left out."]
