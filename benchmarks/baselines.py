"""The standard and the harder case as their users would write them without bayesfrail.

Each takes the DataFrame and gives draws by chain, draw and parameter: log a at the origin, the
effects of being male and of log income, b and v. In the harder case those of b and of log v each
come with the effect of being male. The priors are as weak as the package's, and those of b and v
are the same.
"""

import os

import numpy as np
import pandas as pd
from registers import ORIGIN


def _arrays(df: pd.DataFrame, origin: float) -> tuple[np.ndarray, ...]:
    X = np.column_stack([df["sex"] == "male", np.log(df["income"])]).astype(float)
    return X, *(df[name].to_numpy() - origin for name in ("entry", "exit")), df["died"].to_numpy()


def _pymc(df: pd.DataFrame, by_sex: bool, expert: bool, **options: object) -> np.ndarray:
    import pymc as pm
    import pytensor.tensor as pt

    X, entry, exit, died = _arrays(df, 0 if by_sex else ORIGIN)
    male, middle = X[:, 0], exit[died == 1].mean()
    with pm.Model():
        b = mean_b = pm.StudentT("mean_b", nu=4, mu=0.09, sigma=0.05)
        v = pm.Exponential("mean_v", lam=2)
        on_b, others = 0, [b, v]
        if by_sex:
            on_b, on_v = (
                pm.Normal("on_b", 0, 0.02 / male.std()),
                pm.Normal("on_v", 0, 0.5 / male.std()),
            )
            others = [b - on_b * male.mean(), on_b, pt.log(v) - on_v * male.mean(), on_v]
            b, v = b + on_b * (male - male.mean()), v * pt.exp(on_v * (male - male.mean()))
        if expert:
            beta = pm.Normal("scaled", 0, 1, shape=2) / X.std(axis=0)
            beta = beta - on_b * np.array([middle, 0])
            log_a = pm.Normal("central", -4, 2.5) - X.mean(axis=0) @ beta - mean_b * middle
            options["nuts"] = {"adaptation": "low_rank"}
        else:
            log_a, beta = pm.Normal("log_a", -4, 10), pm.Normal("beta", 0, 2, shape=2)
        pm.Deterministic("reported", pt.stack([log_a, beta[0], beta[1], *others]))
        level = log_a + X @ beta
        scale = v * pt.exp(level) / b
        early, late = (pt.log1p(scale * pt.expm1(b * x)) for x in (entry, exit))
        pm.Potential("lives", (died * (level + b * exit - late) - (late - early) / v).sum())
        # By default PyMC would take only half of the cores, where the package takes them all.
        trace = pm.sample(chains=4, cores=os.cpu_count(), progressbar=False, **options)
        return trace.posterior["reported"].values


def plain_pymc(df: pd.DataFrame, by_sex: bool, draws: int) -> np.ndarray:
    """A: the model as it is written down, with the defaults of `pm.sample`, on every core."""
    return _pymc(df, by_sex, False, random_seed=1, **_length(draws))


def expert_pymc(df: pd.DataFrame, by_sex: bool, draws: int) -> np.ndarray:
    """B: the level at a central age, scaled covariates, and nutpie's low-rank adaptation."""
    return _pymc(df, by_sex, True, random_seed=1, **_length(draws))


def _length(draws: int) -> dict[str, int]:
    """Leave the defaults alone, except in a short run that only fills the caches."""
    return {} if draws == 1000 else {"draws": draws, "tune": draws}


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


def expert_stan(df: pd.DataFrame, by_sex: bool, draws: int) -> np.ndarray:
    """Stan, with the parametrisation of B and its own defaults, from plausible starting values."""
    import stan

    if by_sex:
        raise ValueError("Stan is given the standard case only.")
    X, entry, exit, died = _arrays(df, ORIGIN)
    middle, mean, sd = exit[died == 1].mean(), X.mean(axis=0), X.std(axis=0)
    data = {"Z": (X - mean) / sd, "entry": entry, "leave": exit, "died": died, "middle": middle}
    start = {"central": -3, "scaled": [0, 0], "b": 0.1, "v": 0.2}
    model = stan.build(STAN, data={"n": len(df), **data}, random_seed=1)
    fit = model.sample(num_chains=4, init=[start] * 4, num_warmup=draws, num_samples=draws)
    (central,), scaled, (b,), (v,) = (fit[name] for name in start)
    beta = scaled / sd[:, None]
    found = np.vstack([central - mean @ beta - b * middle, beta, b, v])
    return found.T.reshape(-1, 4, 5).transpose(1, 0, 2)  # PyStan interleaves the chains
