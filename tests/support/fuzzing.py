"""Fuzzing of parsers: a few seeded cases in every run, and many more in the slow suite."""

import inspect
import warnings
from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayesfrail as bf


def fuzzed(*, quick, long, **strategies):
    """Make a quick and a slow test of a function, with so many cases each.

    Arguments that are named here are drawn from their strategies, as by `hypothesis.given`.
    The function's other arguments are fixtures or parameters, which all cases share.

        @fuzzed(quick=50, long=5_000, text=st.text())
        def test_any_text(tmp_path, text):
            with only_data_errors():
                parse(text)
    """

    def decorate(check):
        def test(cases, **shared):
            @settings(max_examples=cases, suppress_health_check=list(HealthCheck))
            @given(drawn=st.fixed_dictionaries(strategies))
            def run(drawn):
                check(**shared, **drawn)

            run()

        others = [name for name in inspect.signature(check).parameters if name not in strategies]
        test.__signature__ = inspect.Signature(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in ["cases", *others]
        )
        lengths = [
            pytest.param(quick, id="quick"),
            pytest.param(long, id="long", marks=pytest.mark.slow),
        ]
        return pytest.mark.parametrize("cases", lengths)(test)

    return decorate


@contextmanager
def only_data_errors():
    """Let a DataError and the package's own warnings pass, and fail on any other."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", bf.FitWarning)
        try:
            yield
        except bf.DataError as error:
            assert str(error), "A refusal must say why."


@st.composite
def mutations(draw, valid, pieces=()):
    """Damage valid text or bytes in a few places, with any characters or with these pieces."""
    anything = st.binary(max_size=3) if isinstance(valid, bytes) else st.text(max_size=3)
    insertions = st.sampled_from(pieces) | anything if pieces else anything
    damaged = valid
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(damaged)))
        removed = draw(st.sampled_from([0, 1, 1, 2, 5, 20, len(damaged)]))
        damaged = damaged[:start] + draw(insertions) + damaged[start + removed :]
    return damaged
