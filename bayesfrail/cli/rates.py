"""Read the table of known death rates that ``--rates`` names."""

from typing import Any

import click

from bayesfrail.cli.options import KNOWN_RATES, flags, section
from bayesfrail.data.age_bands import ONE_YEAR
from bayesfrail.data.rates import Rates
from bayesfrail.data.table import Table
from bayesfrail.errors import DataError
from bayesfrail.readers import read
from bayesfrail.readers.source import local_file


def known_rates(given: dict[str, Any]) -> Rates | None:
    """Read ``--rates``, if an option uses them."""
    asked = {
        "--baseline standard": given.get("baseline") == "standard",
        "--background": "background" in given,
        "--close-at": "close_at" in given,
    }
    users = [flag for flag, is_given in asked.items() if is_given]
    options = section(KNOWN_RATES, given)
    if not users and not options:
        return None
    if not users:
        raise click.UsageError(
            f"{flags(options)} goes with --baseline standard or --close-at, or with --background."
        )
    if "rates" not in options:
        raise click.UsageError(f"{users[0]} needs a table of death rates, as in --rates FILE.")
    file = local_file(options["rates"])
    table = read(file)
    if "rates_year" in options:
        table = table[Table(table).calendar("year") == options["rates_year"]]
        if not len(table):
            raise click.UsageError(
                f"{file.name} has no row for --rates-year {options['rates_year']}."
            )
    try:
        width = "width" if "width" in table else ONE_YEAR
        yearly = "background" in given and "year" in table and "rates_year" not in options
        return Rates(
            table, width=width, by=options.get("rates_by"), year="year" if yearly else None
        )
    except DataError as error:
        advice = str(error).replace("by= or year=", "--rates-by, or choose a --rates-year")
        for argument in ("width", "rate"):
            advice = advice.replace(f"{argument}=", f"a column called {argument}")
        raise DataError(f"In {file.name}: {advice}") from None
