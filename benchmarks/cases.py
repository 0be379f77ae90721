"""The models that are timed, with their data."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from registers import ORIGIN, further, register

import bayesfrail as bf


class Case(NamedTuple):
    """A model for n simulated people, areas or years of a nation.

    Attributes
    ----------
    spline
        Whether the first further covariate has one.
    by_sex
        Whether the slope and the variance differ by sex too, from origin 0.
    parquet
        Whether the data stay in their file.
    years
        Of an office's tables.
    """

    n: int = 12_874
    covariates: int = 2
    kind: str = "people"
    spline: bool = False
    by_sex: bool = False
    shape: bool = False
    parquet: bool = False
    frailty: bool = True
    years: int = 1

    @property
    def file(self) -> Path:
        """Its data."""
        return register(self.n, self.covariates, self.kind, self.years)

    def model(self, source: pd.DataFrame | Path) -> bf.Model:
        """Return the model of the data."""
        if self.kind == "areas":
            counts = bf.Counts(source, age="age", deaths="deaths", exposure="exposure", width=5)
            level = "sex + (1 | area)"
            shape = level if self.shape else None
            return bf.Model(
                counts, level=level, slope="(1 | area)", shape=shape, frailty=None, origin=35
            )
        if self.kind == "office":
            level = "walk(period, by=area)" if self.years > 1 else "(1 | region)"
            return bf.Model(
                self.counts(source),
                level=f"sex + (1 | area) + {level}",
                shape="sex + (1 | area)",
                frailty=None,
            )
        if self.kind == "nation":
            return self._walk(source)
        if self.kind == "surface":
            walk = "sex + walk(period, by=sex)"
            level = f"{walk} + walk(cohort, by=sex)"
            return bf.Model(self.counts(source), level=level, slope=walk, shape=walk, frailty=None)
        terms = self._terms("cr(x0, df=4)") + ["(1 | region)"] * (self.kind == "regions")
        options: dict[str, Any] = {"level": " + ".join(terms), "origin": ORIGIN}
        if self.by_sex:
            options |= {"slope": "sex", "variance": "sex", "origin": 0}
        if self.kind == "demoivre":
            options["baseline"] = bf.DeMoivre()
        ending = {"cause": "cause"} if self.kind == "causes" else {"event": "died"}
        return bf.Model(bf.Lifetimes(source, entry="entry", exit="exit", **ending), **options)

    def counts(self, source: pd.DataFrame | Path) -> bf.Counts:
        """Return the table of a nation or an office."""
        dated = ["year"] * (self.kind in ("nation", "surface") or self.years > 1)
        return bf.Counts(source, **{x: x for x in ("age", "width", "deaths", "exposure", *dated)})

    def _walk(self, source: pd.DataFrame | Path) -> bf.Model:
        return bf.Model(
            self.counts(source),
            level="sex + walk(period, by=sex)",
            slope="sex + walk(period)",
            shape="sex" if self.shape else None,
            frailty=bf.Gamma() if self.frailty else None,
            origin=50,
        )

    def in_r(self) -> tuple[str, str]:
        """Return R's fastest package for a point estimate of a like model, and its call on `d`."""
        if self.kind == "areas":
            formula = "deaths ~ sex + decades + (1 + decades || area) + offset(log(exposure))"
            return "glmmTMB", f"glmmTMB({formula}, d, poisson)"
        if self.kind == "office":
            curves = "s1 + s2 + s3"
            by_year = f"factor(year) + (1 + {curves} + t || area) + (1 | area:year)"
            pooled = by_year if self.years > 1 else f"(1 | region) + (1 + {curves} || area)"
            formula = f"deaths ~ sex * factor(age) + {pooled} + offset(log(exposure))"
            splines = (
                "d[c('s1', 's2', 's3')] <- splines::ns(d$age, 3); d$t <- d$year - mean(d$year)"
            )
            return "glmmTMB", f"{{{splines}; glmmTMB({formula}, d, poisson)}}"
        terms = self._terms("splines::ns(x0, 4)")
        terms += ["frailty(region, distribution='gaussian')"] * (self.kind == "regions")
        return "survival", f"coxph(Surv(entry, exit, died) ~ {' + '.join(terms)}, d, timefix=FALSE)"

    def _terms(self, spline: str) -> list[str]:
        terms = ["sex", "log(income)", *further(self.covariates)]
        return [spline if self.spline and term == "x0" else term for term in terms]


STANDARD = Case()
HARDER = Case(by_sex=True)
WIDE = Case(575_705, 15)
SPLINE = Case(200_000, 4, spline=True)
REGIONS = Case(1_000_000, kind="regions")
AREAS = Case(300, kind="areas")
NATION = Case(70, kind="nation")
SURFACE = Case(30, kind="surface")
OFFICE = Case(346, kind="office")
OFFICE_BY_YEAR = Case(21, kind="office", years=10)
