"""The partial year in a provisional CDC WONDER export that is not grouped by year.

WONDER sums a whole population for each year, also for the one whose deaths are still coming in.
Only the notes below the table show that such a year is among those pooled.
"""

import re

import pandas as pd


def pooled_years(text: str) -> tuple[bool, str | None]:
    """Tell whether a partial year is all there is, and give a warning if it is one of several."""
    # Long notes are wrapped, with each line in its own quotation marks.
    notes = " ".join(re.sub(r'"|[,;]+$', "", text.partition("---")[2], flags=re.M).split())
    first = re.search(r"Dataset: Provisional .*?(\d{4}) through", notes)
    chosen = re.search(r"Year/Month: ([^:]*)", notes)
    last_day = _last_day(notes)
    years = set(map(int, re.findall(r"\b(?:19|20)\d\d\b", chosen[1]))) if chosen else set()
    if chosen and years:
        if "partial" not in chosen[1] and not (last_day and last_day.year in years):
            return False, None
        if len(years) == 1:
            return True, None
    elif first:
        years = set(range(int(first[1]), last_day.year + 1)) if last_day else set()
    else:
        return False, None
    size = "too low"
    if last_day and last_day.year in years:
        unobserved = 1 - last_day.day_of_year / (365 + last_day.is_leap_year)
        size += f", by about {unobserved / len(years):.1%} and by the deaths not yet reported"
    return False, (
        "The years are pooled, and the last is a partial year with a whole year's population. "
        f"The rates are {size}. Export it grouped by year, or choose whole years only."
    )


def _last_day(notes: str) -> pd.Timestamp | None:
    found = re.search(r"Deaths occurring through ([A-Z][a-z]+ \d\d?),? (\d{4})", notes)
    if not found:
        return None
    day = pd.to_datetime(f"{found[1]} {found[2]}", format="%B %d %Y", errors="coerce")
    return None if pd.isna(day) else day
