"""The standard case as its users would write it without bayesfrail.

Each takes the DataFrame and gives draws by chain, draw and parameter: log a at the origin, the
effects of being male and of log income, b and v. The priors are as weak as the package's, and
those of b and v are the same.
"""

import numpy as np
import pandas as pd
from registers import ORIGIN


def _arrays(df: pd.DataFrame) -> tuple[np.ndarray, ...]:
    X = np.column_stack([df["sex"] == "male", np.log(df["income"])]).astype(float)
    return X, *(df[name].to_numpy() - ORIGIN for name in ("entry", "exit")), df["died"].to_numpy()


def _pymc(df: pd.DataFrame, expert: bool, seed: int) -> np.ndarray:
    import pymc as pm
    import pytensor.tensor as pt

    X, entry, exit, died = _arrays(df)
    with pm.Model():
        b = pm.StudentT("b", nu=4, mu=0.09, sigma=0.05)
        v = pm.Exponential("v", lam=2)
        if expert:
            beta = pm.Deterministic("beta", pm.Normal("scaled", 0, 1, shape=2) / X.std(axis=0))
            shift = X.mean(axis=0) @ beta + b * exit[died == 1].mean()
            log_a = pm.Deterministic("log_a", pm.Normal("central", -4, 2.5) - shift)
        else:
            log_a, beta = pm.Normal("log_a", -4, 10), pm.Normal("beta", 0, 2, shape=2)
        level = log_a + X @ beta
        scale = v * pt.exp(level) / b
        early, late = (pt.log1p(scale * pt.expm1(b * x)) for x in (entry, exit))
        pm.Potential("lives", (died * (level + b * exit - late) - (late - early) / v).sum())
        options = {"nuts": {"adaptation": "low_rank"}} if expert else {}
        posterior = pm.sample(chains=4, random_seed=seed, progressbar=False, **options).posterior
    return np.dstack([posterior[name].values for name in ("log_a", "beta", "b", "v")])


def plain_pymc(df: pd.DataFrame, seed: int) -> np.ndarray:
    """A: the model as it is written down, with the defaults of `pm.sample` and four chains."""
    return _pymc(df, False, seed)


def expert_pymc(df: pd.DataFrame, seed: int) -> np.ndarray:
    """B: the level at a central age, scaled covariates, and nutpie's low-rank adaptation."""
    return _pymc(df, True, seed)


STAN = """
data { int n; matrix[n, 2] Z; vector[n] entry; vector[n] leave; vector[n] died; real middle; }
parameters { real central; vector[2] scaled; real b; real<lower=0> v; }
model {
  vector[n] level = central - b * middle + Z * scaled;
  vector[n] factor = (v / b) * exp(level);
  vector[n] late = log1p(factor .* expm1(b * leave));
  target += dot_product(died, level + b * leave - late)
            - (sum(late) - sum(log1p(factor .* expm1(b * entry)))) / v;
  central ~ normal(-4, 2.5); scaled ~ std_normal();
  b ~ student_t(4, 0.09, 0.05); v ~ exponential(2);
}
"""


def expert_stan(df: pd.DataFrame, seed: int) -> np.ndarray:
    """Stan, with the parametrisation of B and its own defaults, from plausible starting values."""
    import stan

    X, entry, exit, died = _arrays(df)
    middle, mean, sd = exit[died == 1].mean(), X.mean(axis=0), X.std(axis=0)
    data = {"Z": (X - mean) / sd, "entry": entry, "leave": exit, "died": died, "middle": middle}
    start = {"central": -3, "scaled": [0, 0], "b": 0.1, "v": 0.2}
    model = stan.build(STAN, data={"n": len(df), **data}, random_seed=seed)
    fit = model.sample(num_chains=4, init=[start] * 4)
    (central,), scaled, (b,), (v,) = (fit[name] for name in start)
    beta = scaled / sd[:, None]
    draws = np.vstack([central - mean @ beta - b * middle, beta, b, v])
    return draws.T.reshape(-1, 4, 5).transpose(1, 0, 2)  # PyStan interleaves the chains
