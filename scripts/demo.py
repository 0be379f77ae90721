"""Fit NHEFS, print life expectancy at 65 by sex and education, and draw the sexes' posteriors."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import bayesfrail as bf

df = bf.datasets.nhefs()
people = bf.Lifetimes(df, entry="entry", follow_up="follow_up", event="died", completed_years=True)
model = bf.Model(people, level="sex + education")
fit = model.fit(seed=1)

e65 = fit.life_expectancy(age=65, by=["sex", "education"])
gap = fit.gap("sex", "female", "male", age=65)
print(model, fit.summary(), e65, gap, sep="\n\n")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.6), width_ratios=[3, 2], layout="constrained"
)
fit.life_expectancy(age=65, by="sex").plot(left, kind="density", caption=False)
gap.plot(right, kind="density", color="0.25", caption=False)
right.set_title("Women's advantage at age 65", loc="left", fontsize="medium")
figure.suptitle(
    "US smokers followed from 1983 to 1992 (NHEFS, 1,629 people)", x=0.01, ha="left", weight="bold"
)
note = "Posteriors for the population, with medians and 95% intervals. Averaged over education."
figure.supxlabel(note, x=0.01, ha="left", fontsize="small", color="0.35")

path = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=120)
print(f"\nThe figure is in {path}.")
