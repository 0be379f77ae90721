"""The ``bayesfrail`` command, for batch servers."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from bayesfrail.cli.messages import Warnings, in_flags, say
from bayesfrail.cli.options import SECTIONS
from bayesfrail.errors import DataError


class _Terminated(BaseException):
    """A scheduler's request to stop, raised so that partial files are cleared away."""


def _terminate(*_: object) -> None:
    raise _Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a server's locale may lack a label's letters
            stream.reconfigure(errors="backslashreplace")
    handler = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            collected = Warnings()
            context = {"obj": (arguments, collected), "standalone_mode": False}
            return bayesfrail.main(arguments, "bayesfrail", **context) or 0  # type: ignore[call-overload]
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return 2
    except click.UsageError as error:
        status = 2
        problem = f"{error.format_message()} See bayesfrail fit --help."
    except (click.Abort, KeyboardInterrupt):
        status = 128 + signal.SIGINT
        problem = "Interrupted."
    except _Terminated:
        status = 128 + signal.SIGTERM
        problem = "Terminated."
    except DataError as error:
        status = 1
        problem = in_flags(str(error))
    except OSError as error:
        named = f"{error.filename}: {error.strerror}."
        status = 1
        problem = named if error.filename else str(error)
    except ImportError as error:
        status = 1
        problem = str(error)
    except MemoryError:
        status = 1
        problem = "Out of memory. Give the data as Parquet, which streams, or lower --draws."
    except Exception as error:
        status = 1
        problem = (
            f"bayesfrail failed unexpectedly ({type(error).__name__}: {error}). The same calls in "
            "Python show where."
        )
    finally:
        signal.signal(signal.SIGTERM, handler)
    say(f"Error: {' '.join(problem.split())}", err=True)
    return status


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
