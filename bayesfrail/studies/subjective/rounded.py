"""A measurement model: beliefs are Gompertz curves, and answers are their rounded values.

Given the slope b, each answer confines the level to an interval, and the level is normal. So::

    P = ∫ Normal(b) · [Φ(upper(b)) − Φ(lower(b))] db

The bounds do not depend on the parameters, so a quadrature rule in b holds them as constants. A
point is (β, γ, log τ, log σ, κ): b has mean z'γ and SD σ, and the level has mean x'β + κ(b − z'γ)
and SD τ.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from bayesfrail.errors import (
    DataError,
    ModelWarning,
    SamplingWarning,
    check_chains,
    counted,
    listed,
    warn,
)
from bayesfrail.numerics.mcmc import independence_chains
from bayesfrail.numerics.threads import threaded
from bayesfrail.results.summary import Portable
from bayesfrail.studies.subjective.answers import Answers, log_exposure, slope_for, years_of
from bayesfrail.studies.subjective.equations import Equations, SubjectiveEstimates, SubjectiveFit

_REACH = 9  # SDs of the slope, on each side
_PANEL_WIDTH = 1.5  # SDs of the slope, for one Gauss-Legendre rule
_TINY = 1e-300


class Nodes(NamedTuple):
    """Slopes in the order of their respondents, with weights and the level's bounds at each."""

    person: np.ndarray
    slope: np.ndarray
    weight: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class CensoringIntervals:
    """For each respondent, the range of log H at both targets that their answers allow."""

    def __init__(
        self,
        x: np.ndarray,
        z: np.ndarray,
        bounds: np.ndarray,
        elapsed: np.ndarray,
        ahead: np.ndarray,
    ) -> None:
        """``bounds`` holds the lowest and highest probabilities, by target and respondent."""
        self.x = x
        self.z = z
        self.elapsed = elapsed
        self.ahead = ahead
        with np.errstate(all="ignore"):
            self._high, self._low = high, low = np.log(-np.log(np.clip(bounds, 0, 1)))
            # The slopes at the corners: the range of b, and the two kinks within it.
            ratios = [low[1] - high[0], low[1] - low[0], high[1] - high[0], high[1] - low[0]]
        self._corners = np.sort([slope_for(ratio, *ahead) for ratio in ratios], axis=0).T

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float, float]:
        """Return each respondent's mean level and slope, and τ, σ and κ."""
        beta, gamma = np.split(point[:-3], [self.x.shape[1]])
        return self.x @ beta, self.z @ gamma, np.exp(point[-3]), np.exp(point[-2]), point[-1]

    def nodes(self, point: np.ndarray, order: int, negligible: float) -> Nodes:
        """Return quadrature nodes for points near this one, less those of negligible weight."""
        _, mean, _, sigma, _ = self.unpack(point)
        centre = np.clip(mean, self._corners[:, 0], self._corners[:, -1])[:, None]
        edges = np.clip(self._corners, centre - _REACH * sigma, centre + _REACH * sigma)
        widths = np.diff(edges).ravel()
        counts = np.ceil(widths / (_PANEL_WIDTH * sigma)).astype(int)
        panel = np.repeat(np.arange(len(widths)), counts)
        width = (widths[panel] / counts[panel])[:, None]
        rank = np.arange(len(panel)) - (np.cumsum(counts) - counts)[panel]
        u, weights = np.polynomial.legendre.leggauss(order)
        slope = (
            edges[:, :-1].reshape(-1, 1)[panel] + width * (rank[:, None] + (u + 1) / 2)
        ).ravel()
        person = np.repeat(panel // 3, order)
        rise = log_exposure(slope, self.ahead[:, person]) + slope * self.elapsed[person]
        lower = np.max(self._low[:, person] - rise, axis=0).clip(-1e6, 1e6)
        upper = np.min(self._high[:, person] - rise, axis=0).clip(lower, 1e6)
        nodes = Nodes(person, slope, (width * weights / 2).ravel(), lower, upper)
        if not negligible:
            return nodes
        _, density, _, _, mass = self._terms(point, nodes)
        keep = density * mass >= negligible * self._totals(nodes, density * mass)[person]
        return Nodes(*(column[keep] for column in nodes))

    def _totals(self, nodes: Nodes, terms: np.ndarray) -> np.ndarray:
        return np.bincount(nodes.person, terms, len(self.x))

    def _terms(self, point: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, ...]:
        level, slope, tau, sigma, kappa = self.unpack(point)
        away = nodes.slope - slope[nodes.person]
        mean = level[nodes.person] + kappa * away
        low = (nodes.lower - mean) / tau
        high = (nodes.upper - mean) / tau
        side = np.copysign(1, -low - high)  # mirror into the lower tail, where Φ keeps its digits
        mass = np.abs(special.ndtr(side * high) - special.ndtr(side * low))
        return away, nodes.weight / sigma * _normal_density(away / sigma), low, high, mass

    def value(self, point: np.ndarray, nodes: Nodes) -> float:
        """Return the log-likelihood."""
        _, density, _, _, mass = self._terms(point, nodes)
        return float(np.log(self._totals(nodes, density * mass) + _TINY).sum())

    def scores(self, point: np.ndarray, nodes: Nodes) -> tuple[float, np.ndarray]:
        """Return the log-likelihood, and each respondent's gradient of it."""
        _, _, tau, sigma, kappa = self.unpack(point)
        away, density, low, high, mass = self._terms(point, nodes)
        at_low = density * _normal_density(low)
        at_high = density * _normal_density(high)
        term = density * mass
        by_level = (at_low - at_high) / tau
        standard = away / sigma
        parts = [
            by_level,
            term * standard / sigma - kappa * by_level,
            at_low * low - at_high * high,
            term * (standard * standard - 1),
            by_level * away,
        ]
        total = self._totals(nodes, term) + _TINY
        level, slope, *rest = ((self._totals(nodes, part) / total)[:, None] for part in parts)
        return float(np.log(total).sum()), np.hstack([self.x * level, self.z * slope, *rest])


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(z * z, 1400)) * (1 / np.sqrt(2 * np.pi))


# Gauss-Legendre orders, each with the share of a respondent's probability that a node must hold.
_RULES = ((3, 1e-6), (4, 1e-7), (6, 1e-9), (10, 1e-12), (16, 1e-15), (24, 0.0))
_TOLERANCE = 0.01  # on the log-likelihood's error, as it varies over the posterior
_PRIOR_SCALES = np.array([2.5, 0.25, 25])  # of τ, σ and κ
_NEAR = 0.3  # the change in log σ over which one rule serves


class RoundedRegression(Portable):
    """The model of `Regression`, for answers that are rounded. It keeps ties, zeros and tens.

    Each respondent believes in a Gompertz curve, which nobody sees::

        log aᵢ = xᵢ'β + ε₁ᵢ        bᵢ = zᵢ'γ + ε₂ᵢ        (ε₁, ε₂) ~ Normal(0, Σ)

    An answer k says only that the curve's probability lies within ``step``/2 of k. A tie is then
    evidence of a low hazard between the targets. Inconsistent answers, which no curve rounds to,
    are left out and counted.

    Parameters
    ----------
    answers : Answers
    level, slope : str, default "1"
        Formulas for log a and b.
    origin : float, default 0
        The age at which the level is given.
    step : float or str, default 1
        What answers are rounded to, in their own units; or a column with each respondent's step.
    """

    def __init__(
        self,
        answers: Answers,
        *,
        level: str = "1",
        slope: str = "1",
        origin: float = 0,
        step: float | str = 1,
    ) -> None:
        if not isinstance(answers, Answers):
            raise DataError(f"RoundedRegression takes Answers, not {type(answers).__name__}.")
        elapsed, ahead = years_of(answers, origin)
        p = answers.probabilities
        width = _widths(answers, step)
        rows = np.flatnonzero(p[0] >= p[1])
        if not answers.counts["falling"]:
            raise DataError("No respondent has falling answers, so the slope has no estimate.")
        frame = answers.table.frame.iloc[rows]
        formulas = {"level": level, "slope": slope}
        equations = Equations.build(frame, answers.age[rows], answers.missing, formulas, origin)
        rows = rows[equations.rows]
        self._equations = equations
        self._p = p[:, rows]
        self._width = width[rows]
        bounds = np.array([self._p - self._width / 2, self._p + self._width / 2])
        self._intervals = CensoringIntervals(
            equations.x, equations.z, bounds, elapsed[rows], ahead[:, rows]
        )
        # The answers say most about the hazard near the first target, whatever the slope is.
        self._pivot = float(np.mean((elapsed + ahead[0])[rows]))
        self._title = f"regression of rounded answers, origin {origin:g}"
        self._notes = [
            f"{equations.design.data.describe()}, after leaving out "
            f"{answers.counts['inconsistent']:,} with inconsistent answers and "
            f"{answers.counts['missing']:,} with missing ones."
        ]

    def mle(self) -> SubjectiveEstimates:
        """Maximise the likelihood, with each respondent's curve integrated out.

        Returns
        -------
        SubjectiveEstimates
            With ``estimates``, ``standard_errors``, ``summary()`` and ``law(at)``.
        """
        point, basis, nodes, problems = self._mode(priors=False)
        return SubjectiveEstimates(
            self._equations,
            point[:-3],
            (basis @ basis.T)[:-3, :-3],
            _between_covariance(point),
            self._intervals.value(point, nodes),
            self._title,
            [*self._notes, self._check_ties(point), *problems],
        )

    def fit(
        self, *, seed: int | None = None, draws: int = 1000, chains: int = 4, tune: int = 25
    ) -> SubjectiveFit:
        """Sample the posterior by independence Metropolis, from a Student proposal at the mode.

        β and γ have flat priors. The slope's SD is HalfNormal(0.25), and the level's SD at a given
        slope is HalfNormal(2.5). The age at which people's hazards differ least is normal, around
        the mean first target with an SD of 25 years.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.
        draws, chains, tune : int
            Draws to keep in each chain, the number of chains, and draws to warm up with.

        Returns
        -------
        SubjectiveFit
            With ``summary()``, ``idata`` and quantities such as ``median_life``.
        """
        check_chains(draws, tune, chains, seed)
        rng = np.random.default_rng(seed)
        intervals = self._intervals
        mode, basis, _, problems = self._mode(priors=True)
        rule, nodes, error = self._choose_quadrature(mode, basis)
        proposal = stats.multivariate_t(np.zeros(len(mode)), df=3 * len(mode), seed=rng)
        steps = proposal.rvs(chains * (tune + draws))
        points = mode + steps @ basis.T

        def density(point: np.ndarray) -> float:
            used = nodes if self._near(point, mode) else intervals.nodes(point, rule + 2, 0)
            return intervals.value(point, used) + self._prior(point)[0]

        weight = np.array(list(threaded(density, points))) - proposal.logpdf(steps)
        state = independence_chains(weight, chains, rng)
        kept = points[state[:, tune:]]
        record = {
            "sampler": "independence Metropolis",
            "acceptance": float(np.mean(np.diff(state) != 0)),
            "terms": len(nodes.slope),
            "likelihood_error": error,
        }
        notes = [*self._notes, self._check_ties(mode), *problems]
        return SubjectiveFit(
            self._equations, kept[..., :-3], _between_covariance(kept), self._title, notes, record
        )

    def _prior(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log prior and its gradient, with the Jacobian of the two logs."""
        tau, sigma, kappa = (
            np.array([*np.exp(point[-3:-1]), point[-1] + self._pivot]) / _PRIOR_SCALES
        )
        gradient = np.zeros(len(point))
        gradient[-3:] = 1 - tau**2, 1 - sigma**2, -kappa / _PRIOR_SCALES[-1]
        return point[-3:-1].sum() - (tau**2 + sigma**2 + kappa**2) / 2, gradient

    def _near(self, point: np.ndarray, other: np.ndarray) -> bool:
        moved = np.abs(self._intervals.unpack(point - other)[1]).max() / np.exp(other[-2])
        return bool(abs(point[-2] - other[-2]) < _NEAR and moved < 1)

    def _start(self) -> np.ndarray:
        """Return starting values: a slope of 0.1, and the mean level that then fits the answers."""
        intervals = self._intervals
        slope = np.array(0.1)
        log_H = np.log(-np.log(self._p[1].clip(0.02, 0.98)))
        level = log_H - log_exposure(slope, intervals.ahead[1]) - slope * intervals.elapsed
        means = [intervals.x.T @ level / len(level), intervals.z.mean(axis=0) * slope]
        return np.concatenate([*means, [np.log(level.std() + 0.2), np.log(0.1), -self._pivot]])

    def _mode(self, priors: bool) -> tuple[np.ndarray, np.ndarray, Nodes, list[str]]:
        """Return the mode, a square root of the covariance there, its nodes, and any problems."""
        intervals = self._intervals
        point = self._start()
        # Plausible ranges, which bound a step where the data are silent.
        ranges = np.repeat(
            [100, 2, 10, 10, 1000], [intervals.x.shape[1], intervals.z.shape[1], 1, 1, 1]
        )

        def root(information: np.ndarray) -> np.ndarray:
            sizes, directions = np.linalg.eigh(information * np.outer(ranges, ranges))
            return ranges[:, None] * directions / np.sqrt(np.maximum(np.abs(sizes), 1))

        def objective(at: np.ndarray) -> tuple[float, np.ndarray]:
            value, scores = intervals.scores(at, nodes)
            prior = self._prior(at) if priors else (0, 0)
            return value + prior[0], scores.sum(axis=0) + prior[1]

        def descent(step: np.ndarray) -> tuple[float, np.ndarray]:
            if np.abs(basis[-3:-1] @ step).max() > 1:  # beyond what these nodes can tell
                return 1 + step @ step, 2 * step
            value, gradient = objective(point + basis @ step)
            return start - value, -basis.T @ gradient

        order = 6
        converged = False
        for _ in range(25):
            nodes = intervals.nodes(point, order, 1e-10)
            scores = intervals.scores(point, nodes)[1]
            start, gradient = objective(point)
            basis = root(scores.T @ scores)
            if np.abs(basis.T @ gradient).max() < 0.01:
                finer = intervals.value(point, intervals.nodes(point, 2 * order, 0))
                if converged := abs(finer - intervals.value(point, nodes)) < _TOLERANCE:
                    break
                order = min(2 * order, 48)
                continue
            options = {"gtol": 0.002, "ftol": 0, "maxiter": 30}
            search = optimize.minimize(
                descent, np.zeros(len(point)), jac=True, method="L-BFGS-B", options=options
            )
            point = point + basis @ search.x
        change = np.array([gradient - objective(point + 1e-4 * axis)[1] for axis in basis.T]) / 1e-4
        information = np.linalg.solve(basis.T, change)
        basis = root((information + information.T) / 2)
        problems = self._problems(basis, converged)
        for problem in problems:
            warn("maximum", problem, SamplingWarning)
        return point, basis, nodes, problems

    def _problems(self, basis: np.ndarray, converged: bool) -> list[str]:
        problems = []
        equations = self._equations
        if not converged:
            problems.append(
                "The search for the mode did not converge, so do not use these estimates. "
                "Use fewer covariates, or check step=."
            )
        level, slope = equations.split(basis[:-3].T).values()
        errors = np.linalg.norm(equations.x @ level.T + self._pivot * equations.z @ slope.T, axis=1)
        if (loose := errors > 3).any():
            problems.append(
                f"The answers put no bound on the hazard of {counted(loose.sum(), 'respondent')}, "
                "as when everyone in a group is certain. Merge groups."
            )
        sizes = dict(zip(("level", "slope"), np.linalg.norm(basis[-3:-1], axis=1), strict=True))
        if vague := [name for name, size in sizes.items() if size > 0.5]:
            problems.append(
                f"The answers do not show how much people differ in {listed(vague)}, so the "
                "intervals are rough. That takes more respondents, or a finer scale."
            )
        return problems

    def _choose_quadrature(self, mode: np.ndarray, basis: np.ndarray) -> tuple[int, Nodes, float]:
        """Return the lowest order that agrees with a higher one within 3 SDs of the mode."""
        intervals = self._intervals
        axes = np.linalg.qr(basis[::-1].T, mode="r").T[::-1]
        around = [mode + sign * 3 * axis for axis in axes.T[:5] for sign in (-1, 1)]
        probes = [mode, *(point for point in around if self._near(point, mode))]
        for order, negligible in _RULES:
            nodes, finer = (
                intervals.nodes(mode, order, negligible),
                intervals.nodes(mode, order + 4, 0),
            )
            errors = [
                intervals.value(point, nodes) - intervals.value(point, finer) for point in probes
            ]
            if (error := max(np.ptp(errors), abs(errors[0]) / 5)) < _TOLERANCE:
                break
        else:
            warn(
                "inaccurate_quadrature",
                f"The likelihood's quadrature is off by {error:.2g}. Check step= and the answers.",
                SamplingWarning,
            )
        return order, nodes, float(error)

    def _check_ties(self, point: np.ndarray) -> str:
        """Compare the ties with those simulated from the model, and warn of too many at 50%."""
        intervals = self._intervals
        rng = np.random.default_rng(0)
        level, slope, tau, sigma, kappa = intervals.unpack(point)
        noise = rng.normal(size=(2, 1 + 200_000 // len(level), 1, len(level)))
        level = level + kappa * sigma * noise[0] + tau * noise[1]
        slope = slope + sigma * noise[0]
        log_H = level + slope * intervals.elapsed + log_exposure(slope, intervals.ahead)
        stated = np.round(np.exp(-np.exp(np.minimum(log_H, 50))) / self._width)
        shares = []
        for first, second in (self._p, np.swapaxes(stated * self._width, 0, 1)):
            tied = first == second
            shares.append((tied.mean(), np.mean(tied & np.isclose(first, 0.5))))
        (ties, halves), (model_ties, model_halves) = shares
        note = (
            f"Ties are {ties:.1%} of the answers, and {model_ties:.1%} under the model; "
            f"ties at one half are {halves:.1%} and {model_halves:.1%}."
        )
        count = len(self._width)
        if stats.binom.sf(round(halves * count) - 1, count, max(model_halves, 1 / count)) < 1e-4:
            note += (
                ' Rounding cannot explain so many. If they mean "no idea", they flatten the slope: '
                "compare a fit without them."
            )
            warn("ties_at_one_half", note, ModelWarning)
        return note

    def __repr__(self) -> str:
        return self._equations.describe(f"Model: {self._title}", self._notes)


def _between_covariance(points: np.ndarray) -> np.ndarray:
    """Return the covariance of level and slope between people, on two new last axes."""
    tau = np.exp(points[..., -3])
    sigma = np.exp(points[..., -2])
    kappa = points[..., -1]
    shared = kappa * sigma**2
    matrix = np.array([[tau**2 + kappa * shared, shared], [shared, sigma**2]])
    return np.moveaxis(matrix, (0, 1), (-2, -1))


def _widths(answers: Answers, step: float | str) -> np.ndarray:
    """Return each respondent's step as a probability."""
    table = answers.table
    width = answers.table.amounts(step) / answers.scale
    table.refuse(
        (width < 1e-6) | (width > 0.5),
        f"step={step!r} is not above 0 and at most half of the scale, {answers.scale:g},",
        "Give it in the answers' units: 1 for whole numbers, or 0.1 for tenths.",
    )
    multiples = answers.probabilities / width
    table.refuse(
        (np.abs(multiples - np.round(multiples)) > 1e-4).any(axis=0),
        f"An answer is not a multiple of step={step!r}",
        "Use a finer step, or a column with each respondent's own.",
    )
    return width
