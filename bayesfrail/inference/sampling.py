"""Sample on the fastest path whose likelihood proves accurate."""

import numpy as np

from bayesfrail.errors import DataError
from bayesfrail.inference.coordinates import Coordinates
from bayesfrail.inference.geometry import standardise
from bayesfrail.inference.metropolis import sample_metropolis
from bayesfrail.inference.modes import second_mode_problems
from bayesfrail.inference.nuts import sample_nuts
from bayesfrail.inference.samplers import Chains, Sampled, Sampler, Settings
from bayesfrail.inference.start import starting_values
from bayesfrail.inference.survey import correct_draws
from bayesfrail.likelihood.paths import TOLERANCE, Path, paths, row_path
from bayesfrail.likelihood.size import MOST_NUMBERS
from bayesfrail.structure.design import Design
from bayesfrail.structure.parametrisation import Parametrisation

_SAMPLERS: tuple[Sampler, ...] = (sample_metropolis, sample_nuts)  # in the order of trial
# With more rows than this for each term, a check before sampling costs more than it could save.
_ROWS_PER_TERM = 2_000


def check_count(design: Design) -> int:
    """Give the number of draws at which to compare with the rows: many, unless each is costly."""
    return int(np.clip(2e6 / len(design.data), 6, 100))


def check_draw_count(parametrisation: Parametrisation, settings: Settings) -> None:
    """Refuse more draws than memory should hold."""
    size = sum(unknown.size for unknown in parametrisation.unknowns)
    if settings.chains * (settings.draws + settings.tune) * size > MOST_NUMBERS:
        raise DataError(
            f"{settings.chains:,} chains of {settings.draws + settings.tune:,} draws of {size:,} "
            f"parameters are more than the limit of {MOST_NUMBERS:,} numbers. Lower draws=, "
            "tune= or chains=."
        )


def sample_posterior(
    design: Design, parametrisation: Parametrisation, settings: Settings
) -> Sampled:
    """Try ever finer compressions, and last the exact likelihood, until one passes its checks."""
    check_draw_count(parametrisation, settings)
    rng = np.random.default_rng(settings.seed)
    start = starting_values(design, parametrisation)
    count = check_count(design)
    for path in paths(design) if settings.compress else [row_path(design)]:
        try:
            with np.errstate(all="ignore"):
                coordinates = standardise(parametrisation, path.parts, start)
        except (DataError, np.linalg.LinAlgError):
            if path.exact:
                raise
            continue  # too coarse a grid may have no mode
        if len(design.data) < _ROWS_PER_TERM * path.terms and not _promising(
            design, path, coordinates, rng
        ):
            continue
        tries = (sampler(coordinates, path, settings, rng) for sampler in _SAMPLERS)
        chains = next(chains for chains in tries if chains is not None)
        error = path.error(design, coordinates.coefficients(_extremes(chains, coordinates, count)))
        if error < TOLERANCE:
            break
    points = correct_draws(design, coordinates, path, chains.points)
    record = {"path": path.name, "terms": path.terms, "likelihood_error": error, **chains.record}
    free = coordinates.values(points)
    problems = list(second_mode_problems(parametrisation, path, free))
    corrected = design.data.survey is not None
    return Sampled(free, chains.statistics, record, problems, design_corrected=corrected)


def _promising(
    design: Design, path: Path, coordinates: Coordinates, rng: np.random.Generator
) -> bool:
    """Check at the mode and near it. The posterior's own draws reach further, hence the margin."""
    near = rng.normal(size=(max(check_count(design) // 4, 3), coordinates.size))
    near[0] = 0
    with np.errstate(all="ignore"):
        return path.error(design, coordinates.coefficients(near)) < TOLERANCE / 4


def _extremes(chains: Chains, coordinates: Coordinates, count: int) -> np.ndarray:
    """Give the mode, the draws furthest out, where interpolation is worst, and some others."""
    points = chains.points.reshape(-1, coordinates.size)
    dense = points[:, : coordinates.dense]
    density = chains.statistics["lp"].ravel()
    ends = np.concatenate([dense.argmin(axis=0), dense.argmax(axis=0)])
    ends = ends[np.argsort(-np.abs(dense[ends]).max(axis=1))]
    even = np.linspace(0, len(points) - 1, count).astype(int)
    chosen = list(dict.fromkeys([density.argmax(), density.argmin(), *ends, *even]))[: count - 1]
    return np.vstack([np.zeros(coordinates.size), points[chosen]])
