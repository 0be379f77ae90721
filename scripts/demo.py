"""Fit NHEFS, print life expectancy at 65 by sex and education, and draw it."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import bayesfrail as bf

people = bf.Lifetimes(bf.datasets.nhefs(), entry="entry", exit="exit", event="died")
model = bf.Model(people, level="sex + education")
fit = model.fit(seed=1)

e65 = fit.life_expectancy(age=65, by=["sex", "education"])
print(model, fit.summary(), e65, fit.gap("sex", "female", "male", age=65), sep="\n\n")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 3.6), width_ratios=[3, 2], sharey=True, layout="constrained"
)
e65.plot(left)
e65.contrast("sex", "female", "male").plot(right)
left.set_title("Life expectancy at 65", loc="left", pad=18)
right.set_title("Women minus men", loc="left", pad=18)
right.set(xlabel="Gap in life expectancy (years)", ylabel="")
figure.suptitle(
    "US smokers followed from 1983 to 1992 (NHEFS, 1,629 people)", x=0.01, ha="left", weight="bold"
)

path = Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=130)
print(f"\nThe figure is in {path}.")
