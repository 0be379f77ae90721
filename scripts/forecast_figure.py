"""Draw the manual's fan chart, from Denmark's deaths."""

from pathlib import Path

import bayesfrail as bf

df = bf.datasets.denmark().query("age >= 65")
counts = bf.Counts(df, age="age", width="width", deaths="deaths", exposure="exposure", year="year")
walk = "sex + walk(period, by=sex)"
model = bf.Model(counts, level=walk, slope=walk, shape="sex", frailty=None, origin=65)
ax = model.fit(seed=1, progress=False).plot_forecast(65, by="sex", until=2040)
ax.figure.savefig(Path(__file__).parents[1] / "docs" / "img" / "forecast.png", dpi=110)
