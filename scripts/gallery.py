"""Draw docs/img/gallery.png: NHEFS, and simulated counts for the group effects."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import bayesfrail as bf

people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
fit = bf.Model(people, level="sex + cigarettes", slope="sex").fit(seed=1, progress=False)

rng = np.random.default_rng(1)
law = bf.Law(bf.Gompertz(), level=rng.normal(-10.3, 0.2, 12), slope=0.1)
cells = law.life_table(65, max_age=95, radix=200).reset_index()
cells = cells.assign(deaths=rng.poisson(cells["dx"]), region=pd.Categorical(cells["person"] + 1))
counts = bf.Counts(cells, age="age", deaths="deaths", exposure="Lx")
regional = bf.Model(counts, level="1 + (1 | region)", frailty=None).fit(seed=1, progress=False)

figure, grid = plt.subplots(3, 3, figsize=(13, 10.5), layout="constrained")
ax, ages, sexes = grid.ravel(), np.arange(50, 95, 2), ("sex", "female", "male")
smoker = {"sex": "male", "cigarettes": 20}
fit.check_rates().plot(ax[0])
fit.check_survival(by="sex").plot(ax[1])
fit.life_expectancy(65, by="sex").plot(ax[2], kind="density")
fit.life_expectancy(65, by="sex", at={"cigarettes": range(5, 45, 5)}).plot(ax[3])
ax[3].set_xlabel("Cigarettes a day")
fit.gap_by_mechanism(*sexes, age=65).plot(ax[4])
fit.gap(*sexes, age=65).plot(ax[4])
fit.gap_by_age(*sexes, age=65).plot(ax[5])
regional.group_effects("region").plot(ax[6]).set_ylabel("region (simulated)")
fit.ageing_rate(ages, at=smoker).plot(ax[7])
fit.ageing_rate(ages, at=smoker, frailty=1.0).plot(ax[7])
fit.frailty_mean(ages, by="sex").plot(ax[8])

path = Path(__file__).parents[1] / "docs" / "img" / "gallery.png"
figure.savefig(path, dpi=85)
Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
    path, optimize=True
)
