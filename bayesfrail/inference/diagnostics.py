"""What is wrong with a posterior or its draws, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesfrail.errors import counted, listed
from bayesfrail.numerics.convergence import diagnose
from bayesfrail.numerics.threads import threaded
from bayesfrail.structure.parametrisation import element_names

HIGHEST_RHAT = 1.01
LOWEST_ESS = 400
_ELEMENTS = 2**16  # draws of all variables, at a time
IMPUTATION = "imputation"  # the statistic that numbers the copies in a pooled fit


def element_draws(posterior: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """Give the name of each number in a posterior, and the draws by chain, draw and number."""
    names, columns = [], []
    for name, variable in posterior.data_vars.items():
        names += element_names(str(name), (variable[dim].values for dim in variable.dims[2:]))
        columns.append(variable.values.reshape(*variable.shape[:2], -1))
    return names, np.concatenate(columns, axis=-1)


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """Give R-hat and the bulk and tail effective sample sizes of each number in a posterior."""
    names, draws = element_draws(posterior)
    step = max(_ELEMENTS // draws[..., 0].size, 1)
    batches = (draws[..., j : j + step].transpose(2, 0, 1) for j in range(0, len(names), step))
    found = np.vstack(list(threaded(diagnose, batches)))
    return pd.DataFrame(found, names, ["ess_bulk", "ess_tail", "r_hat"])


def convergence_within(posterior: xr.Dataset, copy: np.ndarray) -> pd.DataFrame:
    """Give the same for chains of different imputed copies of the data, which need not agree."""
    tables = [convergence(posterior.isel(chain=copy == number)) for number in np.unique(copy)]
    total = sum(tables[1:], tables[0])  # the copies' effective sample sizes add up
    return total.assign(r_hat=np.max([table["r_hat"] for table in tables], axis=0))


def sampling_problems(table: pd.DataFrame, statistics: xr.Dataset) -> Iterator[str]:
    """Word each sign that the draws do not represent the posterior."""
    apart = table["r_hat"][~(table["r_hat"] < HIGHEST_RHAT)].sort_values(ascending=False)
    if len(apart):
        # Among hundreds of group effects, a few pass 1.01 by chance in a short run.
        advice = "Before you publish, raise" if apart.iloc[0] < 1.05 else "Do not use these. Raise"
        yield (
            f"The chains disagree: R-hat is up to {apart.iloc[0]:.3f} for "
            f"{listed(apart.index, 3)}, and should be below {HIGHEST_RHAT}. {advice} draws= and "
            "tune=; if that does not help, the data may not identify this model."
        )
    size = table[["ess_bulk", "ess_tail"]].min(axis=1)
    few = size[~(size >= LOWEST_ESS)].sort_values()
    if len(few):
        yield (
            f"The draws are worth only {few.iloc[0]:.0f} independent ones (effective sample size) "
            f"for {listed(few.index, 3)}; intervals need {LOWEST_ESS} to be stable. Raise draws=."
        )
    if count := int(statistics["diverging"].sum()):
        yield (
            f"The sampler diverged in {counted(count, 'draw')}, so it may have missed part of "
            "the posterior. Raise target_accept=, narrow the priors of parameters that the data "
            "say little about, or simplify the model."
        )
