"""NCHS public-use linked mortality files of the continuous NHANES, 1999 onwards.

NCHS's rule multiplies each weight by the years that it stands for, over the years of all cycles.
1999-2000 and 2001-2002 rest on different censuses, and together take their four-year weights.
The file of 2017 to March 2020 has weights of its own, which stand for 3.2 years.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, DataWarning, counted, listed, warn
from bayesfrail.readers.options import Options
from bayesfrail.readers.source import PathLike, file_format, local_file, utf8
from bayesfrail.readers.typed import read_typed

CAUSES = [
    "heart disease",
    "cancer",
    "chronic lower respiratory disease",
    "accident",
    "cerebrovascular disease",
    "Alzheimer's disease",
    "diabetes",
    "influenza and pneumonia",
    "kidney disease",
    "other",
]

_LINE_WIDTH = 49
# Three columns, aligned to the right until the release of 2015 and to the left since.
_MONTHS = r"\d\d\d|\d\d | \d\d|[\d.]  |  [\d.]"
_CAUSE = r"[0 ]{2}[1-9]|[0 ]10|10 |[1-9]  |[ .]{3}"


def recognises(data: bytes) -> bool:
    """Tell whether the text starts with a linked mortality record."""
    return bool(re.match(rb"\n*(?= *\d)[\d ]{14}(1[01][\d .]{20,}|[23][ .]*)(\n|\Z)", data))


def all_rows(file: Path, text: str) -> pd.DataFrame:
    """Read the mortality file alone, with follow-up in months."""
    lines = pd.Series(text.split("\n"), dtype=object).str.rstrip()
    lines = lines[lines != ""]
    of_2011 = any(re.search(r"\d", line[48:]) for line in lines)
    fields = lines.str.ljust(_LINE_WIDTH).str.extract(_record(of_2011), flags=re.ASCII)
    if fields.empty or fields["id"].hasnans:
        line = fields["id"].isna().idxmax() + 1 if len(fields) else 1
        raise DataError(
            f"Line {line} of {file.name} is not a record of an NHANES linked mortality file. "
            "Download it again. NHIS files, which have no follow-up in months, are not read."
        )
    table = fields.apply(pd.to_numeric, errors="coerce").reset_index(drop=True)
    refuse_repeats(table["id"], file.name)
    table.insert(1, "eligible", table["died"].notna())
    causes = table["cause"].map(dict(enumerate(CAUSES, 1)))
    return table.assign(
        died=table["died"].astype("boolean"), cause=pd.Categorical(causes, categories=CAUSES)
    )


def refuse_repeats(ids: pd.Series, where: str) -> None:
    """Raise if a person is there twice."""
    if not ids.is_unique:
        raise DataError(
            f"SEQN {listed(ids[ids.duplicated()], 5)} is repeated in {where}. Give each cycle once."
        )


def _record(of_2011: bool) -> str:
    """Write the pattern of a line, with the positions of NCHS's read-in programs.

    The release with deaths through 2011 has a flag in column 17, which moves the later fields by
    one, and sources of the death after them.
    """
    person = r"(?= *\d{1,6} *(?<=^.{14}))(?P<id>.{14})"
    flag = "." if of_2011 else ""
    followed = (
        rf"1(?P<died>[01]){flag}(?P<cause>{_CAUSE}).{{23}}"
        rf"(?P<months_interview>{_MONTHS})(?P<months_exam>{_MONTHS}|   )"
    )
    return rf"^{person}(?:[23][ .]*|{followed}[\d .]*)$"


_PREFIXES = {"interview": "WTINT", "exam": "WTMEC"}
_YEARS = {"2YR": 2.0, "4YR": 4.0, "PRP": 3.2}
WEIGHT_COLUMNS = [prefix + suffix for prefix in _PREFIXES.values() for suffix in _YEARS]

# Values of SDDSRVYR.
_FIRST_FOUR_YEARS = {1, 2}
_CYCLE_OF_2017 = 10
_PRE_PANDEMIC = 66


def survey_weights(people: pd.DataFrame, start: str) -> tuple[pd.Series, str]:
    """Return each person's weight, and for several cycles a sentence that states the rule."""
    cycles = set(people["SDDSRVYR"])
    if {_CYCLE_OF_2017, _PRE_PANDEMIC} <= cycles:
        raise DataError(
            "The file of 2017 to March 2020 holds the people of 2017-2018 again. Give one of them."
        )
    suffixes = {cycle: _suffix(cycle, cycles) for cycle in sorted(cycles)}
    total = sum(_YEARS["PRP" if cycle == _PRE_PANDEMIC else "2YR"] for cycle in cycles)
    weights = pd.Series(np.nan, people.index)
    terms = []
    for suffix in dict.fromkeys(suffixes.values()):
        column = _PREFIXES[start] + suffix
        chosen = people["SDDSRVYR"].map(suffixes) == suffix
        if column not in people or _empty_in_a_cycle(people[chosen], column):
            raise DataError(
                f"The demographics lack {column!r}, the weight that NCHS prescribes for these "
                "cycles. Give each cycle's DEMO file with that column."
            )
        if len(cycles) == 1:
            return people[column], ""
        weights = weights.mask(chosen, people[column] * _YEARS[suffix] / total)
        terms.append(f"{column} times {_YEARS[suffix]:g}/{total:g}")
    rule = (
        f" The weights of {counted(len(cycles), 'cycle')} are combined by NCHS's rule, each by its "
        f"share of the {total:g} years: survey_weight is {' or '.join(terms)}."
    )
    if 1 in cycles and 2 not in cycles:
        rule += " NCHS combines 1999-2000 with later cycles only through 2001-2002: add that cycle."
    return weights, rule


def _empty_in_a_cycle(people: pd.DataFrame, column: str) -> bool:
    return (people.groupby("SDDSRVYR")[column].count() == 0).any()


def _suffix(cycle: int, cycles: set[int]) -> str:
    if cycle == _PRE_PANDEMIC:
        return "PRP"
    return "4YR" if cycle in _FIRST_FOUR_YEARS and cycles >= _FIRST_FOUR_YEARS else "2YR"


type Demographics = PathLike | pd.DataFrame

_UNKNOWN = "unknown"
_NEEDED = ["SEQN", "SDDSRVYR", "RIAGENDR", "RIDAGEYR", "SDMVSTRA", "SDMVPSU"]
_BROAD_CAUSES = {"heart disease", "cancer", "other"}
# The other causes are a quarter of all deaths, so that this many do not lack them by chance.
_ENOUGH_DEATHS = 30


def read_nchs(
    mortality: PathLike | Sequence[PathLike],
    demographics: Demographics | Sequence[Demographics],
    *,
    start: Literal["interview", "exam"] = "interview",
    top_coded: Literal["drop", "keep"] = "drop",
) -> pd.DataFrame:
    """Join NCHS linked mortality files to the NHANES demographics of the same cycles.

    One warning counts everyone who is left out or changed. People who are not eligible for
    linkage have no follow-up and are left out. A follow-up of zero months is taken as half a
    month, so that those deaths count. An age known only in whole years is taken at mid-year.

    Several cycles, as lists or already stacked, get NCHS's combined weights: each weight times
    its share of the years, with the four-year weights for 1999-2002, and 3.2 years for the file
    of 2017 to March 2020. The warning states the rule.

    Parameters
    ----------
    mortality : str, path or list of them
        The fixed-width file, such as ``NHANES_2011_2012_MORT_2019_PUBLIC.dat``, of the release
        of 2011 or a later one.
    demographics : str, path, DataFrame or list of them
        The cycle's demographics, such as ``DEMO_G.XPT``, with NHANES's column names and codes.
    start : {"interview", "exam"}, default "interview"
        Where follow-up starts. Choose ``"exam"`` if a covariate was measured there: it takes
        the examination's weights and leaves out those who were not examined.
    top_coded : {"drop", "keep"}, default "drop"
        NHANES gives everyone from 85 (from 80 since 2007) that one age. ``"keep"`` enters them
        at it, which makes them too young, and adds the column ``top_coded``.

    Returns
    -------
    DataFrame
        ``id``; ``entry`` and ``exit``, ages in years; ``died``; ``sex``; ``survey_weight``,
        ``stratum`` and ``psu``; ``cause`` of death, which only survivors lack, as `Lifetimes`
        takes it; and every column of the demographics.
    """
    if start not in ("interview", "exam"):
        raise DataError(f'start= is "interview" or "exam", not {start!r}.')
    if top_coded not in ("drop", "keep"):
        raise DataError(f'top_coded= is "drop" or "keep", not {top_coded!r}.')
    files = [local_file(path) for path in _several(mortality, "mortality")]
    links = pd.concat(map(_links, files), ignore_index=True)
    refuse_repeats(links["id"], "the mortality files")
    sources = _several(demographics, "demographics")
    people = pd.concat(map(_demographics, sources), ignore_index=True)
    refuse_repeats(people["SEQN"], "the demographics")
    rows = links.merge(people, left_on="id", right_on="SEQN")
    if rows.empty:
        raise DataError("The two files have no person in common. Give files of the same cycle.")
    weights, rule = survey_weights(rows, start)

    # Cycle 5 is 2007-2008.
    top = rows["RIDAGEYR"] >= np.where(rows["SDDSRVYR"] < 5, 85, 80)
    exact = rows.get("RIDAGEMN", pd.Series(np.nan, rows.index)) / 12
    age = exact.fillna(rows["RIDAGEYR"] + 0.5).mask(top, rows["RIDAGEYR"])
    months = rows[f"months_{start}"]
    entry = age + (rows["months_interview"] - months) / 12
    table = pd.DataFrame(
        {
            "id": rows["id"],
            "entry": entry,
            "exit": entry + months.mask(months == 0, 0.5) / 12,
            "died": rows["died"].fillna(False).astype(bool),
            "sex": rows["RIAGENDR"].map({1: "male", 2: "female"}),
            "survey_weight": weights,
            "stratum": rows["SDMVSTRA"],
            "psu": rows["SDMVPSU"],
            "cause": rows["cause"],
        }
    )
    unknown = table["died"] & table["cause"].isna()
    if unknown.any():  # since an empty cause marks a survivor
        table["cause"] = table["cause"].cat.add_categories(_UNKNOWN).mask(unknown, _UNKNOWN)
    if top_coded == "keep":
        table["top_coded"] = top
    timed = rows["months_interview"].notna()
    followed = timed & months.notna()
    kept = followed & (~top | (top_coded == "keep"))
    top_coded_deaths = (
        f"{table['died'][followed & ~kept].sum():,} of the {table['died'].sum():,} deaths"
    )
    left_out = {
        "in only one of the two files": len(links) + len(people) - 2 * len(rows),
        "not eligible for linkage (under 18, or too few identifiers)": (~rows["eligible"]).sum(),
        "with no time of follow-up on record": (rows["eligible"] & ~timed).sum(),
        "not examined": (timed & ~followed).sum(),
        f'whose age is top-coded, with {top_coded_deaths} (top_coded="keep" keeps them)': (
            followed & ~kept
        ).sum(),
    }
    changed = {
        "with zero months of follow-up, given half a month": (kept & (months == 0)).sum(),
        "with an age in whole years, entered at mid-year": (kept & ~top & exact.isna()).sum(),
        "with a top-coded age, entered at that age though most are older": (kept & top).sum(),
        f"who died with no cause on record, given the cause {_UNKNOWN!r}": (kept & unknown).sum(),
    }
    if (
        report := _counts_sentence("Left out", left_out)
        + _counts_sentence("Kept", changed)
        + rule
        + _causes_note(rows)
    ):
        source = f"{files[0].name} gives" if len(files) == 1 else f"The {len(files)} files give"
        warn(
            "reader_report",
            f"{source} {kept.sum():,} of {len(links):,} people.{report}",
            DataWarning,
        )
    return table.join(rows[people.columns])[kept].reset_index(drop=True)


def _several(given: object, argument: str) -> list:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items:
        raise DataError(f"{argument}= is an empty list. Give a file for each cycle.")
    return items


def _links(file: Path) -> pd.DataFrame:
    if file_format(file) != "text":
        raise DataError(f"{file.name} is not a linked mortality file. Give the .dat file first.")
    return all_rows(file, utf8(file)[0].decode())


def _demographics(source: Demographics) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        file = local_file(source)
        if (kind := file_format(file)) in ("text", "excel"):
            raise DataError(f"Give the DEMO .XPT file second, or pass read({file.name!r}).")
        source = read_typed(file, kind, Options())
    known = [*_NEEDED, "RIDAGEMN", *WEIGHT_COLUMNS]
    people = source.rename(columns=lambda c: str(c).upper() if str(c).upper() in known else c)
    if absent := [name for name in _NEEDED if name not in people]:
        raise DataError(f"The demographics lack {listed(absent)}. Give the cycle's DEMO file.")
    if twice := list(people.columns[people.columns.duplicated()]):
        raise DataError(f"The demographics have {listed(twice)} twice. Keep one column of a name.")
    numeric = all(people[name].dtype.kind in "iuf" for name in known if name in people)
    complete = people[["SDDSRVYR", "RIDAGEYR"]].notna().all(axis=None)
    if not numeric or not complete or not people["RIAGENDR"].isin([1, 2]).all():
        present = listed(name for name in known if name in people)
        raise DataError(f"In the demographics, {present} must hold NHANES's numeric codes.")
    reserved = "id entry exit died sex survey_weight stratum psu cause top_coded eligible"
    if clash := [c for c in people if c in [*reserved.split(), "months_interview", "months_exam"]]:
        raise DataError(f"Rename {listed(clash)} in the demographics: the result uses such names.")
    return people


def _causes_note(rows: pd.DataFrame) -> str:
    """Say if some cycles hold under "other" the causes that the remaining cycles name."""
    causes = rows.dropna(subset="cause").groupby("SDDSRVYR")["cause"]
    broad = [
        int(cycle)
        for cycle, deaths in causes
        if len(deaths) >= _ENOUGH_DEATHS and set(deaths) <= _BROAD_CAUSES
    ]
    if not broad or set(rows["cause"].dropna()) <= _BROAD_CAUSES:
        return ""
    return (
        f" Where SDDSRVYR is {listed(broad)}, the only causes are heart disease, cancer and other. "
        "Before a fit by cause, merge the remaining causes of all cycles into 'other'."
    )


def _counts_sentence(verb: str, counts: dict[str, int]) -> str:
    parts = [f"{count:,} {what}" for what, count in counts.items() if count]
    return f" {verb}: {'; '.join(parts)}." if parts else ""
