"""From data to draws of their life tables, with what a result must say of the observed rates."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail.data.base import Data
from bayesfrail.data.causes import of_causes
from bayesfrail.data.table import Table
from bayesfrail.errors import (
    DataError,
    Diagnostic,
    ExtrapolationWarning,
    IntervalWarning,
    carried_over,
    caution,
    counted,
    listed,
    suggestion,
    warn,
)
from bayesfrail.formulas.expressions import quoted
from bayesfrail.formulas.factors import Factor, encode
from bayesfrail.hazards.baselines.base import LEVEL
from bayesfrail.hazards.baselines.piecewise import Piecewise
from bayesfrail.inference.samplers import Provenance
from bayesfrail.lifetables.bands import (
    DRAW,
    Bands,
    expectancies,
    spec_of_bands,
    starting_hazards,
    tilts,
)
from bayesfrail.lifetables.counting import (
    FEWEST_LAST,
    Counted,
    count,
    count_groups,
    draw_rates,
    finest_edges,
    groups_of,
)
from bayesfrail.likelihood.tally import ratio
from bayesfrail.model.assemble import Family
from bayesfrail.model.build import build_design
from bayesfrail.model.design import Design
from bayesfrail.model.request import Request
from bayesfrail.numerics.threads import in_batches, threaded
from bayesfrail.prediction.conditions import Conditions, Quantity
from bayesfrail.prediction.posterior import Posterior
from bayesfrail.prediction.profiles import Cell

# Diagnostics

_FEWEST_DEATHS = 4 * FEWEST_LAST  # in a group, or its last band is much of its table
_CHILD = 5  # an age below which a standard's bands have too little weight to matter
_AGEING = 0.1  # the usual yearly rise of an adult's log hazard
_MATTERS = 0.1  # years of life
_MANY_LEFT = 0.25
_SMOOTHER = "For intervals that hold with few deaths, fit bf.Model(..., shape=...)."


@dataclass(frozen=True, eq=False)
class TableDiagnostics:
    """The checks of an observed life table, for the groups in each cell of a result."""

    counted: Counted
    factor: Factor | None

    def _of(self, groups: np.ndarray) -> str:
        """Write `` for sex 'male'``, or nothing where there are no groups."""
        if self.factor is None:
            return ""
        levels = self.factor.levels or ()
        return f" for {self.factor.name} {listed([levels[group] for group in groups], 4)}"

    def too_few(self) -> str | None:
        """Name the groups whose deaths are too few for a table."""
        few = np.flatnonzero(self.counted.deaths.sum(axis=1) < _FEWEST_DEATHS)
        if not len(few):
            return None
        return (
            f"There are fewer than {_FEWEST_DEATHS} deaths{self._of(few)}, too few for a life "
            f"table: its oldest ages share one rate. {_SMOOTHER}"
        )

    def notes(self) -> Iterator[str]:
        """Say which bands have no rate of their own, or a rate of zero."""
        table = self.counted
        band = np.arange(table.deaths.shape[1])
        inside = (band >= table.first[:, None]) & (band < table.last[:, None])
        if zeros := int(np.sum(inside & (table.deaths == 0) & (table.exposure > 0))):
            together = "" if self.factor is None else ", over all groups"
            yield (
                f"Nobody died in {counted(zeros, 'band')} of age{together}. The rate there is "
                f"taken as exactly 0. {_SMOOTHER}"
            )
        if len(empty := np.argwhere(inside & (table.exposure == 0))):
            yield (
                f"Nobody was at risk in {counted(len(empty), 'band')}, first at age "
                f"{table.edges[empty[0, 1]]:g}{self._of(empty[:1, 0])}. The next band's rate "
                "stands in there."
            )
        if few := self.too_few():
            yield caution("too_few_for_a_table", few)

    def last_band(self) -> str:
        """Say where the band starts that has no end."""
        last = self.counted.last
        low, high = self.counted.edges[[last.min(), last.max()]]
        ages = f"{low:g}" if low == high else f"{low:g} to {high:g}, by group,"
        return f"From age {ages} one rate holds for the rest of life."

    def __call__(
        self, cell: Cell, conditions: Conditions, quantity: Quantity
    ) -> Iterator[Diagnostic]:
        """Refuse groups and ages that were not observed, and warn of life past the data."""
        groups = groups_of(cell.values)
        if self.factor is not None and groups.min() < 0:
            label = self.factor.labels(Table(cell.frame[groups < 0]))[1][0]
            raise DataError(
                f"Nobody in the data has {self.factor.name} {label!r}."
                f"{suggestion(label, self.factor.levels or ())} Choose groups that occur, with "
                'at=, or average over those with over="within".'
            )
        table = self.counted
        starts = np.where(
            table.exposure[groups].any(axis=1), table.edges[table.first[groups]], np.inf
        )
        youngest = conditions.ages.min()
        if conditions.mix_age is not None:
            youngest = min(youngest, conditions.mix_age)
        if len(late := groups[starts > youngest + 1e-8]):
            raise DataError(
                f"Nobody was at risk at age {youngest:g}{self._of(late)}, so no rate was observed "
                f"there. Start at age {starts.max():g} or later, or fit a law with bf.Model."
            )
        until = min(conditions.max_age, conditions.closing_age)
        last = table.last[groups].min()
        band_end = table.edges[last + 1]
        if until > (band_end if band_end < np.inf else table.edges[last]):
            yield Diagnostic("last_band", self.last_band())
        if "max_age" not in quantity.refuses:
            yield from self._past_the_data(groups, conditions.ages.max(), until)
        # The open last band is left out, as offices merge a standard's oldest groups too.
        starts = np.array([x for x in quantity.weighted_bands if _CHILD <= x < table.edges[last]])
        if len(inside := starts[~np.isclose(starts[:, None], table.edges).any(axis=1)]):
            yield caution(
                "wider_than_the_standard",
                f"The data's bands of age are wider than the standard's, as around {inside[-1]:g}. "
                "Within those the rate is not standardised.",
            )

    def _past_the_data(self, groups: np.ndarray, age: float, until: float) -> Iterator[Diagnostic]:
        table = self.counted
        groups = groups[table.end[groups] + 1 < until]
        if not len(groups):
            return
        edges = np.clip(table.edges, age, np.maximum(table.end[groups, None], age))
        left = np.exp(-np.sum(table.rates[groups] * np.diff(edges), axis=1))
        with np.errstate(divide="ignore"):
            rate = table.rates[groups, -1]
            too_long = left / rate * _AGEING / (rate + _AGEING)
        worst = np.argmax(too_long)
        if too_long[worst] > _MATTERS or left[worst] > _MANY_LEFT:
            end = table.end[groups[worst]]
            message = (
                f"The data end at age {end:g}{self._of(groups[[worst]])}, which {left[worst]:.0%} "
                f"of those aged {age:g} reach. The last rate goes on for ever, where real rates "
                f"rise, so too few die. Pass max_age={end:g}, or known rates as close_with=."
            )
            yield Diagnostic("past_the_ages", message, ExtrapolationWarning, too_long[worst])


# Building the tables

_MOST_RATES = 10**8
_AT_ONCE = 2**17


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
    diagnostics = TableDiagnostics(counted, factors[0] if factors else None)
    if few := diagnostics.too_few():
        warn("too_few_for_a_table", few, IntervalWarning)

    distribution = design.distribution()
    shares = np.bincount(
        groups_of(encode(factors, Table(distribution.frame))), distribution.shares, groups
    )
    bands = _bands(
        counted, shares, *draw_rates(design, counted, draws, np.random.default_rng(seed))
    )
    oldest = edges[-1] if edges[-1] < np.inf else edges[-2]
    span = design.spec.span._replace(origin=edges[0], youngest=edges[0], oldest=oldest)
    no_law = "These are the observed rates, with no law."
    notes = (
        Diagnostic("no_law", no_law, caption="Observed rates, with no law", defining=True),
        *carried_over(design.data.diagnostics),
        *_left_out(design, counted),
        *diagnostics.notes(),
    )
    posterior = Posterior(
        spec_of_bands(bands, design.spec, span),
        (1, draws),
        {DRAW: np.arange(draws)[:, None]},
        distribution,
        Provenance("the observed death rates, with no law", notes),
        pairing=hashlib.sha256(bands.hazards[:, :, -1].tobytes()).hexdigest(),
        checks=(diagnostics,),
    )
    return Tables(counted, posterior, design.data.describe())


def _bands(counted: Counted, sizes: np.ndarray, rates: np.ndarray, shares: np.ndarray) -> Bands:
    """Return the hazards of drawn rates and causes' shares, for groups of these sample sizes."""
    edges, tilt = counted.edges, tilts(counted)
    widths = np.diff(edges)
    years = None if len(counted.by_cause) else np.empty(rates.shape)

    def convert(groups: slice) -> None:
        own = rates[:, groups].copy()
        flat = own.reshape(len(own), -1)
        starting = starting_hazards(flat, tilt[groups].ravel(), np.tile(widths, own.shape[1]))
        rates[:, groups] = hazards = starting.reshape(own.shape)
        if years is not None:
            years[:, groups] = expectancies(own, hazards, tilt[groups], widths)

    list(threaded(convert, in_batches(len(tilt), max(_AT_ONCE // rates[:, 0].size, 1))))
    hazards = rates if years is not None else (rates[:, None] * shares).reshape(-1, *tilt.shape)
    exposure = ratio(counted.exposure, sizes[:, None] + 0 * counted.exposure, otherwise=0)
    return Bands(edges[:-1] - edges[0], hazards, tilt, edges[-1] - edges[0], exposure, years)


def _left_out(design: Design, counted: Counted) -> list[str]:
    outside = design.data.death_count() - counted.deaths.sum()
    if outside <= 1e-9 * counted.deaths.sum():
        return []
    return [f"{outside:,.0f} of the data's deaths lie outside the ages given, and are left out."]
