"""Age groups as statistical offices label them."""

import math
import re

from bayesfrail.errors import DataError


def age_group(label: str, line: int) -> tuple[int, float]:
    """Return the first age and the width of ``5``, ``1-4``, ``110+`` or ``< 1 year``."""
    found = re.fullmatch(r"(<)? ?(\d+)(?: ?- ?(\d+)|(\+))?(?: years?)?", label.strip())
    if not found:
        raise DataError(
            f"Line {line} has the age {label!r}, where whole years such as 5, 1-4 or 110+ are "
            "expected. Download the table by single or grouped years of age."
        )
    below, first, last, open_ended = found.groups()
    if below:
        return 0, float(first)
    return int(first), math.inf if open_ended else int(last or first) - int(first) + 1.0
