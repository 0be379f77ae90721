"""The command and its help. The work is imported only when it runs, so that help is quick."""

from typing import Any

import click

from bayesfrail.cli.options import SECTIONS


class _Sectioned(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in SECTIONS.items():
            with formatter.section(title):
                records = [option.get_help_record(ctx) for option in options]
                formatter.write_dl([record for record in records if record])


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="bayesfrail", message="%(package)s %(version)s")
def bayesfrail() -> None:
    """Bayesian mortality analysis with frailty and delayed entry."""


@bayesfrail.command(
    cls=_Sectioned, params=[option for options in SECTIONS.values() for option in options]
)
@click.argument("file")
@click.pass_obj
def fit(context: Any, /, file: str, **options: Any) -> None:
    """Fit a model to FILE, and print life expectancy.

    FILE is CSV, TSV, Parquet, Excel, Stata, SPSS or SAS. For example:

    \b
        bayesfrail fit people.csv --entry entry --exit exit --event died \\
            --level "sex + education" --by sex --age 65 --seed 1 --out results/
    """  # noqa: D301
    from bayesfrail.cli.run import run

    run(file, {k: v for k, v in options.items() if v is not None and v != ()}, *context)
