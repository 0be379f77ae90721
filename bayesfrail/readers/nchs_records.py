"""The fixed-width records of NCHS's public-use linked mortality files for NHANES."""

import re
from pathlib import Path

import pandas as pd

from bayesfrail.errors import DataError, listed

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
