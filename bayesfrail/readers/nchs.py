"""NCHS public-use linked mortality files of the continuous NHANES, 1999 onwards."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError, DataWarning, listed, warn
from bayesfrail.readers.options import Options
from bayesfrail.readers.source import PathLike, file_format, local_file, utf8
from bayesfrail.readers.typed import read_typed

# Positions are those of NCHS's read-in programs. The release with deaths through 2011 has a flag
# in column 17, which moves the later fields by one, and sources of the death after them.
_RECORD = (
    r"(?P<id>\d[\d ]{{5}}) {{8}}(?:[23].*|1(?P<died>[01]).{{{flag}}}(?P<cause>[\d .]{{3}}).{{23}}"
    r"(?P<months_interview>  \d| \d\d|\d\d\d)(?P<months_exam>  [\d. ]| \d\d|\d\d\d|$).*)"
)
_CAUSES = [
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
_UNKNOWN = "unknown"
_WEIGHTS = {"interview": "WTINT2YR", "exam": "WTMEC2YR"}


def read_nchs(
    mortality: PathLike,
    demographics: PathLike | pd.DataFrame,
    *,
    start: Literal["interview", "exam"] = "interview",
    top_coded: Literal["drop", "keep"] = "drop",
) -> pd.DataFrame:
    """Join an NCHS linked mortality file to the NHANES demographics of the same cycle.

    One warning counts everyone who is left out or changed. People who are not eligible for
    linkage have no follow-up and are left out. A follow-up of zero months is taken as half a
    month, so that those deaths count. An age known only in whole years is taken at mid-year.

    Parameters
    ----------
    mortality : str or path
        The fixed-width file, such as ``NHANES_2003_2004_MORT_2015_PUBLIC.dat``, in the layout
        of 2011 or of later releases.
    demographics : str, path or DataFrame
        The cycle's demographics, such as ``DEMO_C.XPT``, with NHANES's column names and codes.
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
    if start not in _WEIGHTS:
        raise DataError(f'start= is "interview" or "exam", not {start!r}.')
    if top_coded not in ("drop", "keep"):
        raise DataError(f'top_coded= is "drop" or "keep", not {top_coded!r}.')
    file = local_file(mortality)
    if file_format(file) != "text":
        raise DataError(f"{file.name} is not a linked mortality file. Give the .dat file first.")
    links = all_rows(file, utf8(file)[0].decode())
    people = _demographics(demographics, _WEIGHTS[start])
    rows = links.merge(people, left_on="id", right_on="SEQN")
    if rows.empty:
        raise DataError("The two files have no person in common. Give files of the same cycle.")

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
            "survey_weight": rows[_WEIGHTS[start]],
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
    followed = months.notna()
    kept = followed & (~top | (top_coded == "keep"))
    left_out = {
        "in only one of the two files": len(links) + len(people) - 2 * len(rows),
        "not eligible for linkage (under 18, or too few identifiers)": (~rows["eligible"]).sum(),
        "not examined": (rows["eligible"] & ~followed).sum(),
        'whose age is top-coded (top_coded="keep" keeps them)': (followed & ~kept).sum(),
    }
    changed = {
        "with zero months of follow-up, given half a month": (kept & (months == 0)).sum(),
        "with an age in whole years, entered at mid-year": (kept & ~top & exact.isna()).sum(),
        "with a top-coded age, entered at that age though most are older": (kept & top).sum(),
        f"who died with no cause on record, given the cause {_UNKNOWN!r}": (kept & unknown).sum(),
    }
    if report := _tally("Left out", left_out) + _tally("Kept", changed):
        warn(f"{file.name} gives {kept.sum():,} of {len(links):,} people.{report}", DataWarning)
    return table.join(rows[people.columns])[kept].reset_index(drop=True)


def recognises(data: bytes) -> bool:
    """Tell whether the text starts with a linked mortality record."""
    return bool(re.match(rb"\d[\d ]{13}(1[01][\d .]{20,}|[23][ .]*)\n", data))


def all_rows(file: Path, text: str) -> pd.DataFrame:
    """Read the mortality file alone, with follow-up in months."""
    lines = pd.Series(text.split("\n"), dtype=object).str.rstrip()
    lines = lines[lines != ""]
    record = _RECORD.format(flag=int(lines.str[48:].str.contains(r"\d").any()))
    fields = lines.str.extract(f"^{record}$")
    if fields.empty or fields["id"].hasnans:
        line = fields["id"].isna().idxmax() + 1 if len(fields) else 1
        raise DataError(
            f"Line {line} of {file.name} is not a record of an NHANES linked mortality file. "
            "Download it again. NHIS files, which have no follow-up in months, are not read."
        )
    table = fields.apply(pd.to_numeric, errors="coerce").reset_index(drop=True)
    _refuse_repeats(table["id"], file.name)
    table.insert(1, "eligible", table["died"].notna())
    causes = table["cause"].map(dict(enumerate(_CAUSES, 1)))
    return table.assign(
        died=table["died"].astype("boolean"), cause=pd.Categorical(causes, categories=_CAUSES)
    )


def _demographics(source: PathLike | pd.DataFrame, weight: str) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        file = local_file(source)
        if (kind := file_format(file)) in ("text", "excel"):
            raise DataError(f"Give the DEMO .XPT file second, or pass read({file.name!r}).")
        source = read_typed(file, kind, Options())
    needed = ["SEQN", "SDDSRVYR", "RIAGENDR", "RIDAGEYR", weight, "SDMVSTRA", "SDMVPSU"]
    known = [*needed, "RIDAGEMN"]
    people = source.rename(columns=lambda c: str(c).upper() if str(c).upper() in known else c)
    if absent := [name for name in needed if name not in people]:
        raise DataError(f"The demographics lack {listed(absent)}. Give the cycle's DEMO file.")
    numeric = all(people[name].dtype.kind in "iuf" for name in known if name in people)
    if not numeric or not people["RIAGENDR"].isin([1, 2]).all():
        raise DataError(f"In the demographics, {listed(known)} must hold NHANES's numeric codes.")
    ours = "id entry exit died sex survey_weight stratum psu cause top_coded eligible"
    if clash := [c for c in people if c in [*ours.split(), "months_interview", "months_exam"]]:
        raise DataError(f"Rename {listed(clash)} in the demographics: the result uses such names.")
    _refuse_repeats(people["SEQN"], "the demographics")
    return people


def _refuse_repeats(ids: pd.Series, where: str) -> None:
    if not ids.is_unique:
        raise DataError(f"SEQN {listed(ids[ids.duplicated()], 5)} is repeated in {where}.")


def _tally(verb: str, counts: dict[str, int]) -> str:
    parts = [f"{count:,} {what}" for what, count in counts.items() if count]
    return f" {verb}: {'; '.join(parts)}." if parts else ""
