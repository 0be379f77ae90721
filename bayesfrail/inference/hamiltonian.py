"""Hamiltonian Monte Carlo over a quarter turn, for large posteriors that are close to normal.

Under a standard normal density a trajectory is a circle, and a quarter of it leads to an
independent draw. So the normal part of the density is followed exactly, and only the rest by
leapfrog steps, as in the split HMC of Shahbaba et al. (2014). A Metropolis step keeps the draws
exact. NUTS goes on for half a turn or more before it notices that it has turned back, and so takes
two to three times the gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.results import HIGHEST_RHAT, LOWEST_ESS
from bayesfrail.inference.samplers import Chains, Settings
from bayesfrail.likelihood.approximations import LikelihoodApproximation
from bayesfrail.numerics.kernel.trace import Kernel
from bayesfrail.numerics.mcmc import diagnose, longest_stay
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.progress import with_progress
from bayesfrail.numerics.threads import threaded

# With fewer dimensions or less work in a gradient, NUTS is quick enough.
_FEWEST, _COSTLY = 100, 100_000
_TURN = (1.3, 2.1)  # radians; the length of a trajectory is uniform between these
_ACCEPTANCE = 0.8
_FIRST_STEP, _SHORTEST_STEP = 0.5, 0.03
# A shorter step than the first shows a density that is far from normal. It has narrow places in
# which a chain would stick, unless the step is this share of what suits the rest.
_MARGIN = 0.72
_ROUNDS = 4  # of warm-up, which together take a quarter of the iterations that NUTS would
_DIVERGENT = 1000.0  # an error in the energy
_SHORTER = (1.0, 0.6, 0.35)  # shares of the tuned step: a run that diverges is repeated at the next
_BLOCK = 10**9  # of a kernel's work, over the draws between reports of progress
# The draws stand only with this effective sample size for each draw. If they fall short by little,
# the chains go on, for up to so many times as long, and evenly spaced draws are kept.
_LEAST_ESS, _MOST_THINNING = 0.11, 6
_LONGEST_STAY = 30
# Below this ESS for each draw, four chains of 1,000 may pass an R-hat of 1.01 by chance. In models
# of up to so many coordinates the effects are then diagnosed too, and may ask for longer chains.
_CLEAR_ESS, _MOST_DIAGNOSED, _MOST_EXTENSIONS = 0.25, 5000, 2
_USUAL_DRAWS = 4000


class _Tuning(NamedTuple):
    """The normal distribution that is followed exactly, and the longest leapfrog step."""

    mean: np.ndarray
    sd: np.ndarray
    step: float


class _Transition(NamedTuple):
    """The statistics of one transition, under ArviZ's names."""

    diverging: bool
    energy: float
    n_steps: int
    step_size: float
    acceptance_rate: float
    lp: float


_STATISTICS = list(_Transition.__annotations__.items())


@dataclass
class _Chain:
    """A chain's point, with the log density and its gradient there."""

    kernel: Kernel
    rng: np.random.Generator
    point: np.ndarray
    lp: float
    gradient: np.ndarray
    diverged: bool = False

    @classmethod
    def start(cls, kernel: Kernel, rng: np.random.Generator) -> "_Chain":
        point = rng.normal(size=kernel.size)  # as spread as the posterior, for the sake of R-hat
        return cls(kernel, rng, point, *kernel.value_and_gradient(point))

    def move(self, tuning: _Tuning) -> _Transition:
        """Make one transition."""
        mean, sd, longest = tuning
        turn = self.rng.uniform(*_TURN)
        steps = int(np.ceil(turn / longest))
        step = turn / steps
        cos, sin = np.cos(step), np.sin(step)
        x, momentum = (self.point - mean) / sd, self.rng.standard_normal(len(mean))
        energy = float(momentum @ momentum) / 2 - self.lp
        momentum += step / 2 * (sd * self.gradient + x)
        for number in range(1, steps + 1):
            x, momentum = cos * x + sin * momentum, cos * momentum - sin * x
            point = mean + sd * x
            lp, gradient = self.kernel.value_and_gradient(point)
            momentum += (step if number < steps else step / 2) * (sd * gradient + x)
        error = float(momentum @ momentum) / 2 - lp - energy
        diverging = not abs(error) < _DIVERGENT
        acceptance = 0.0 if diverging else np.exp(min(-error, 0))
        self.diverged |= diverging
        if self.rng.random() < acceptance:
            self.point, self.lp, self.gradient, energy = point, lp, gradient, energy + error
        return _Transition(diverging, energy, steps, step, acceptance, self.lp)


@np.errstate(all="ignore")
def sample_quarter_turns(
    coordinates: Coordinates,
    approximation: LikelihoodApproximation,
    settings: Settings,
    rng: np.random.Generator,
    diverged: int,
) -> Chains | None:
    """Sample a density close to a standard normal, or return None if the chains mix badly."""
    if coordinates.size < _FEWEST or diverged or settings.target_accept is not None:
        return None
    kernel = coordinates.kernel(approximation, priors=True)
    if kernel.work < _COSTLY:
        return None
    chains = [_Chain.start(kernel, own) for own in rng.spawn(settings.chains)]
    if (tuning := _warm_up(chains, max(settings.tune // _ROUNDS**2, 5))) is None:
        return None
    for share in _SHORTER:
        for chain in chains:  # as they may have done with longer steps
            chain.diverged = False
        drawn = _draw(chains, tuning._replace(step=share * tuning.step), settings, coordinates)
        if not any(chain.diverged for chain in chains):
            return drawn
    return None


def _draw(
    chains: list[_Chain], tuning: _Tuning, settings: Settings, coordinates: Coordinates
) -> Chains | None:
    """Return the draws, or None after a divergence or if the chains mix badly."""
    kernel = chains[0].kernel
    points = np.empty((settings.chains, settings.draws, kernel.size))
    statistics = np.zeros((settings.chains, settings.draws), _STATISTICS)

    def advance(draws: Sequence[int], thinning: float, number: int) -> None:
        chain = chains[number]
        for draw in draws:
            moves = int((draw + 1) * thinning) - int(draw * thinning)
            statistics[number, draw] = [chain.move(tuning) for _ in range(moves)][-1]
            points[number, draw] = chain.point

    kept, block = 0, int(np.clip(_BLOCK // kernel.work, 2, 250))
    thinning, extensions = 1.0, _MOST_EXTENSIONS * (kernel.size <= _MOST_DIAGNOSED)
    while True:
        blocks = list(batched(range(kept, settings.draws), block))
        for draws in with_progress(blocks, "Sampling", settings.progress):
            list(threaded(partial(advance, draws, thinning), range(len(chains))))
            if any(chain.diverged for chain in chains):
                return None
        # The dense coordinates hold the scales, whose posterior is furthest from normal.
        table = diagnose(points[..., : coordinates.dense].transpose(2, 0, 1))
        moved = np.diff(statistics["lp"], prepend=np.inf) != 0
        efficiency = table[:, :2].min() / moved.size
        if efficiency >= _LEAST_ESS and longest_stay(moved) <= _LONGEST_STAY:
            if efficiency > _CLEAR_ESS or not extensions or _effects_agree(coordinates, points):
                by_name = {name: statistics[name].copy() for name, _ in _STATISTICS}
                record = {"sampler": "split HMC", "thinning": round(thinning, 2)}
                return Chains(points, by_name, record)
            efficiency, extensions = 0.8 * _LEAST_ESS, extensions - 1
        elif not min(efficiency / _LEAST_ESS, 0.8) * _MOST_THINNING >= thinning:
            return None
        growth = float(np.clip(1.25 * _LEAST_ESS / efficiency, 1.25, 2))
        thinning, kept = thinning * growth, int(settings.draws / growth)
        for by_draw in (*points, *statistics):
            by_draw[:kept] = by_draw[np.linspace(0, settings.draws - 1, kept).astype(int)]


def _effects_agree(coordinates: Coordinates, points: np.ndarray) -> bool:
    """Say whether a fit's variables have the R-hat and ESS that it needs, pro rata if it is short.

    They are sums of coordinates, and may mix more slowly than any one of those.
    """
    parametrisation, free = coordinates.parametrisation, coordinates.values(points)
    variables = [variable.flat() for variable in parametrisation.reported(NUMPY, free).values()]
    variables += [free[x.name] for x in parametrisation.free_parameters if x.shown != "nowhere"]
    table = diagnose(np.concatenate(variables, axis=-1).transpose(2, 0, 1))
    share = min(points.shape[0] * points.shape[1] / _USUAL_DRAWS, 1)
    too_few = table[:, :2] < share * LOWEST_ESS
    return not (too_few.any() or np.any(share * (table[:, 2] - 1) >= HIGHEST_RHAT - 1))


def _warm_up(chains: list[_Chain], length: int) -> _Tuning | None:
    """Tune in rounds of so many transitions, or return None if no usable step is accepted."""
    size = chains[0].kernel.size
    tuning = _Tuning(np.zeros(size), np.ones(size), _FIRST_STEP)
    visited: list[tuple[np.ndarray, np.ndarray]] = []

    def run(tuning: _Tuning, chain: _Chain) -> list[tuple[float, np.ndarray, np.ndarray]]:
        moves = (chain.move(tuning).acceptance_rate for _ in range(length))
        return [(acceptance, chain.point, chain.gradient) for acceptance in moves]

    for number in range(_ROUNDS):
        states = [state for own in threaded(partial(run, tuning), chains) for state in own]
        acceptance = np.mean([state[0] for state in states])
        # The energy's error has an SD of −2Φ⁻¹(acceptance/2), which grows as the step's square.
        too_large = special.ndtri(acceptance / 2) / special.ndtri(_ACCEPTANCE / 2)
        step = min(tuning.step / np.clip(too_large, 0.5, 16) ** 0.5, _TURN[1])
        if step < _SHORTEST_STEP:
            return None
        tuning = tuning._replace(step=float(step))
        if number and acceptance > _ACCEPTANCE / 2:
            # As in nutpie, the gradients help: for a normal density these moments are then exact.
            visited += [state[1:] for state in states]
            points, gradients = map(np.array, zip(*visited, strict=True))
            variance = points.std(axis=0) / gradients.std(axis=0)
            mean = points.mean(axis=0) + variance * gradients.mean(axis=0)
            tuning = tuning._replace(mean=mean, sd=np.sqrt(variance))
    return tuning._replace(step=tuning.step * (_MARGIN if tuning.step < _FIRST_STEP else 1))
