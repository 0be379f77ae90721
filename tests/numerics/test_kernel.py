"""The tracer and the machine, against NumPy's values and PyTensor's gradients."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import Mode
from scipy import special

from bayesfrail.numerics.kernel import machine
from bayesfrail.numerics.kernel.trace import Subroutine, trace
from bayesfrail.numerics.namespace import NUMPY
from bayesfrail.numerics.special import exprel, log1p_ratio
from bayesfrail.numerics.symbolic import PYTENSOR

N = 23  # long enough for the vectorised loops, with a remainder
RANDOM = np.random.default_rng(0)
POINT = RANDOM.uniform(0.2, 3, N)
WEIGHTS, CONSTANT = RANDOM.normal(size=(2, N))
MATRIX = RANDOM.normal(size=(N, 4))
SHUFFLE, GROUPS = RANDOM.permutation(N), RANDOM.integers(0, 5, N)
FIRST = np.array([0])

# Each takes a vector x, a shuffled copy y and a scalar s.
FORMULAS = {
    "affine": lambda xp, x, y, s: 2 - (-x * 3 + 1) / 4 - 0.5,
    "add": lambda xp, x, y, s: x + y + s + (CONSTANT + x),
    "subtract": lambda xp, x, y, s: (x - y) - (s - x) - (CONSTANT - y),
    "multiply": lambda xp, x, y, s: x * y * s * (CONSTANT * x),
    "divide": lambda xp, x, y, s: x / y + s / x + CONSTANT / x + 2 / x + x / CONSTANT,
    "same operand twice": lambda xp, x, y, s: x * x + (x + x) + (x - x) + x / x,
    "whole powers": lambda xp, x, y, s: sum((x - 1.5) ** k for k in (-2, -1, 0, 1, 2, 3, 5, 8)),
    "other powers": lambda xp, x, y, s: x**0.3 + x**y + 2.0**x + x**CONSTANT,
    "where": lambda xp, x, y, s: xp.where(x < y, x * s, y) + xp.where(x > 1, 2.0, s),
    "constant condition": lambda xp, x, y, s: xp.where(CONSTANT > 0, x, y),
    "maximum": lambda xp, x, y, s: xp.maximum(x, 1.1 * y) + xp.maximum(1.0, x),
    "abs": lambda xp, x, y, s: xp.abs(x - 1.5),
    "sqrt": lambda xp, x, y, s: xp.sqrt(x),
    "exp": lambda xp, x, y, s: xp.exp(x) + xp.exp(CONSTANT),
    "expm1": lambda xp, x, y, s: xp.expm1(x) + 1e12 * xp.expm1(1e-12 * x),
    "log": lambda xp, x, y, s: xp.log(x),
    "log1p": lambda xp, x, y, s: xp.log1p(x) + 1e12 * xp.log1p(1e-12 * x),
    "gammaln": lambda xp, x, y, s: xp.gammaln(x),
    "exprel": lambda xp, x, y, s: exprel(xp, x - 1.5) + exprel(xp, 1e-7 * x) + exprel(xp, 0 * s),
    "log1p_ratio": lambda xp, x, y, s: sum(log1p_ratio(xp, x, v) for v in (y, s, 1e-7 * y, 0 * s)),
    "sum of a product": lambda xp, x, y, s: xp.sum(x * y) + xp.sum(x * s) + xp.sum(x * x),
    "take of a take": lambda xp, x, y, s: xp.take(y, GROUPS) * xp.take(s, 0 * GROUPS),
    "wide matvec": lambda xp, x, y, s: xp.take(xp.matvec(MATRIX.T, x * y), GROUPS % 4),
    "combine of short vectors": lambda xp, x, y, s: xp.take(
        xp.combine(MATRIX, [xp.take(v, np.arange(3)) for v in (x, y, x * y, CONSTANT)]), 3 * SHUFFLE
    ),
    "linear in the point": lambda xp, x, y, s: xp.take(xp.segment_sum(x, GROUPS, 5), GROUPS),
    "sum": lambda xp, x, y, s: xp.sum(x) * y,
    "take": lambda xp, x, y, s: xp.take(x, GROUPS) * y,
    "segment_sum": lambda xp, x, y, s: xp.take(xp.segment_sum(x * y, GROUPS, 7), SHUFFLE % 7),
    "segment_sum of a scalar": lambda xp, x, y, s: xp.take(xp.segment_sum(s, GROUPS, 5), GROUPS),
    "matvec": lambda xp, x, y, s: xp.matvec(MATRIX, xp.take(x, np.arange(4))) * y,
    "combine": lambda xp, x, y, s: xp.take(
        xp.combine(MATRIX[:5, :3], xp.flatten([x, y, s])[1]), 5 * SHUFFLE + GROUPS
    ),
    "running_sum": lambda xp, x, y, s: xp.take(
        xp.running_sum(xp.take(x * y, np.arange(20)), 5), SHUFFLE % 20
    ),
    "runs": lambda xp, x, y, s: xp.take(
        xp.segment_sum(xp.take(x * y, np.r_[2:12, 0:10, 5:15]), np.r_[0:10, 3:13, 0:10], 13),
        SHUFFLE % 13,
    ),
    "constant factors": lambda xp, x, y, s: -(2 * (np.full(N, 3.0) * x)) * y + 0.5 * (2 * x),
    "sum_over": lambda xp, x, y, s: xp.sum_over(lambda a, b: a * xp.exp(b * x), *MATRIX[:2]),
}


def weighted(formula):
    def function(xp, x):
        return xp.sum(WEIGHTS * formula(xp, x, xp.take(x, SHUFFLE), xp.take(x, FIRST)))

    return function


def traced(function, size=N):
    return trace(size, lambda xp, x: (function(xp, x), None))


def instructions(kernel):
    return kernel.program.code[:, 0].tolist()


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_gradient(name):
    function = weighted(FORMULAS[name])
    x = pt.vector(shape=(N,), dtype="float64")
    symbolic = function(PYTENSOR, x).sum()
    with pytensor.config.change_flags(cxx=""):
        outputs = [symbolic, pytensor.grad(symbolic, x)]
        expected = pytensor.function([x], outputs, mode=Mode("py", None))(POINT)
    kernel = traced(function)
    value, gradient = kernel.value_and_gradient(POINT)
    assert kernel.value(POINT) == value
    alone = trace(N, lambda xp, x: (function(xp, x), None), gradient=False)
    assert_allclose(alone.values([POINT, 2 * POINT]), [value, kernel.value(2 * POINT)], rtol=1e-14)
    assert_allclose([value, expected[0]], function(NUMPY, POINT).item(), rtol=1e-12)
    assert_allclose(gradient, expected[1], rtol=1e-11, atol=1e-13)


def test_the_formulas_reach_every_instruction():
    used = {op for formula in FORMULAS.values() for op in instructions(traced(weighted(formula)))}
    names = [name for name in vars(machine) if name.isupper() and not name.startswith("_")]
    assert used == {getattr(machine, name) for name in names} - {machine.CALL}


class TestSubroutines:
    @staticmethod
    def kernel(subroutine, factor, gradient=True):
        def head(xp, x):
            arguments = {"a": xp.exp(x), "b": [xp.take(x, FIRST), CONSTANT]}
            return factor * subroutine(x.tape, arguments, gradient=gradient) + xp.sum(x), None

        return trace(N, head, gradient=gradient)

    def test_one_trace_serves_several_formulas(self):
        traces = []

        def part(xp, arguments):
            traces.append(1)
            return xp.sum(arguments["a"] * arguments["b"][1]) * arguments["b"][0]

        subroutine = Subroutine([part])
        inner = CONSTANT @ np.exp(POINT)
        for factor in (1.0, -3.0):
            value, gradient = self.kernel(subroutine, factor).value_and_gradient(POINT)
            slopes = POINT[0] * CONSTANT * np.exp(POINT) + inner * (np.arange(N) == 0)
            assert_allclose(value, factor * inner * POINT[0] + POINT.sum())
            assert_allclose(gradient, factor * slopes + 1)
        assert len(traces) == 1

    def test_a_kernel_keeps_what_it_calls(self):
        subroutine = Subroutine([lambda xp, arguments: xp.sum(arguments["a"] * WEIGHTS)])
        kernel = self.kernel(subroutine, 2.0, gradient=False)
        del subroutine
        gc.collect()
        points = np.array([POINT, -POINT])
        assert_allclose(kernel.values(points), 2 * np.exp(points) @ WEIGHTS + points.sum(axis=1))


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p", "sqrt", "abs"])
def test_extreme_arguments_give_what_numpy_gives(name):
    kernel = traced(lambda xp, x: xp.take(getattr(xp, name)(x + np.zeros(N)), FIRST), 1)
    sizes = np.array([0, 5e-324, 1e-310, 1e-17, 1, 40, 709.7, 710, 745, 746, 1e308, np.inf, np.nan])
    x = np.concatenate([sizes, -sizes])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    assert_allclose([kernel.value(point) for point in x[:, None]], expected, rtol=1e-15)


@pytest.mark.parametrize("point", [[np.nan, 1.0], [1.0, np.nan]])
def test_maximum_does_not_hide_nan(point):
    kernel = traced(lambda xp, x: xp.maximum(xp.take(x, FIRST), xp.take(x, FIRST + 1)), 2)
    assert np.isnan(kernel.value(point))


def test_the_gradient_of_gammaln_over_a_wide_range():
    x = np.geomspace(1e-8, 1e12, 200)
    gradient = traced(lambda xp, x: xp.sum(xp.gammaln(x)), 200).value_and_gradient(x)[1]
    assert_allclose(gradient, special.digamma(x), rtol=1e-13, atol=1e-13)


def test_constant_and_empty_results():
    for function, expected in [
        (lambda xp, x: 2.5, 2.5),
        (lambda xp, x: xp.sum(xp.exp(xp.take(x, FIRST[:0]))), 0),
    ]:
        value, gradient = traced(function).value_and_gradient(POINT)
        assert value == expected
        assert_array_equal(gradient, 0)


def test_numpy_keeps_leading_axes():
    x = POINT * np.arange(1, 7).reshape(2, 3, 1) / 6
    for name in FORMULAS.keys() - {"combine", "combine of short vectors", "running_sum"}:
        # Those lay all draws end to end.
        function = weighted(FORMULAS[name])
        expected = [[function(NUMPY, row) for row in block] for block in x]
        assert_allclose(function(NUMPY, x), expected, rtol=1e-12)


class TestSections:
    @staticmethod
    def head(xp, x):
        return xp.sum(x * x), xp.exp(x)

    def test_parts_add_up(self):
        parts = [
            lambda xp, e: xp.sum(WEIGHTS * e),
            lambda xp, e: xp.sum(xp.log(e) * CONSTANT),
            lambda xp, e: xp.sum(WEIGHTS * e),
            lambda xp, e: 4.0,
        ]
        kernel = trace(N, self.head, parts)
        for x in POINT, -POINT:  # the second run must not see the first
            value, gradient = kernel.value_and_gradient(x)
            assert_allclose(value, x @ x + 2 * WEIGHTS @ np.exp(x) + CONSTANT @ x + 4)
            assert_allclose(gradient, 2 * x + 2 * WEIGHTS * np.exp(x) + CONSTANT)

    def test_a_part_may_return_a_value_of_the_head(self):
        kernel = trace(1, lambda xp, x: (x * x, x * x), [lambda xp, square: square] * 2)
        value, gradient = kernel.value_and_gradient([3.0])
        assert (value, gradient.item()) == (27, 18)

    def test_memory_does_not_grow_with_the_number_of_parts(self):
        few, many = (trace(N, self.head, [lambda xp, e: xp.sum(e * e)] * k) for k in (3, 50))
        assert few.program.workspace == many.program.workspace

    def test_a_value_of_one_part_cannot_be_used_in_the_next(self):
        kept = []

        def part(xp, e):
            kept.append(xp.log(e))
            return xp.sum(kept[0])

        with pytest.raises(ValueError, match="earlier part"):
            trace(N, self.head, [part, part])


def test_repeated_expressions_are_computed_once():
    def once(xp, x):
        groups = xp.segment_sum(xp.matvec(MATRIX, xp.take(x, np.arange(4))), GROUPS, 5)
        return xp.sum(xp.exp(xp.take(groups, GROUPS) * CONSTANT.copy() / 10))

    single, double = traced(once), traced(lambda xp, x: once(xp, x) + once(xp, x))
    assert instructions(double).count(machine.EXP) == 1
    assert_allclose(double.value_and_gradient(POINT)[1], 2 * single.value_and_gradient(POINT)[1])


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda xp, x: x + np.ones(3), ValueError, "cannot broadcast"),
        (lambda xp, x: x * xp.take(x, np.arange(2)), ValueError, "cannot broadcast"),
        (lambda xp, x: x, ValueError, "cannot broadcast"),
        (lambda xp, x: xp.sum(x * np.ones((N, 1))), ValueError, "must be a vector"),
        (lambda xp, x: xp.segment_sum(x, np.arange(3), 3), ValueError, "cannot broadcast"),
        (lambda xp, x: xp.matvec(MATRIX, x), ValueError, "cannot multiply"),
        (lambda xp, x: xp.take(x, np.array([N])), IndexError, "outside"),
        (lambda xp, x: xp.take(x, np.array([-1])), IndexError, "outside"),
        (lambda xp, x: xp.take(x, np.array([0.5])), IndexError, "whole numbers"),
        (lambda xp, x: xp.segment_sum(x, GROUPS, 2), IndexError, "outside"),
        (lambda xp, x: 1.0 if x > 0 else 0.0, TypeError, "xp.where"),
        (lambda xp, x: xp.sum(xp.where(x == 0, 1.0, x)), TypeError, "< or >"),
        (lambda xp, x: xp.sum(xp.where(x != 0, 1.0, x)), TypeError, "< or >"),
    ],
)
def test_formulas_that_cannot_be_traced_are_refused(function, error, message):
    with pytest.raises(error, match=message):
        traced(function)


def test_a_point_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match=f"length {N}"):
        traced(lambda xp, x: xp.sum(x)).value(POINT[1:])


def test_threads_share_a_kernel_without_disturbing_each_other():
    ages = np.linspace(0, 1, 5000)
    kernel = traced(lambda xp, x: xp.sum(xp.exp(x * ages)), 1)
    points = RANDOM.normal(size=(4, 50, 1))

    def gradients(points):
        return [kernel.value_and_gradient(point)[1].item() for point in points]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(gradients, points)), np.exp(points * ages) @ ages, rtol=1e-12)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_are_numpys_to_the_last_places(name):
    rng = np.random.default_rng(0)
    any_float = rng.integers(2**64, size=100_000, dtype=np.uint64).view(float)
    special = [0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 709.78, 709.79, -745.1]
    x = np.concatenate(
        [any_float, rng.uniform(-750, 720, 10**5), rng.uniform(-2, 2, 10**5), special]
    )
    first = np.arange(len(x))

    def weighted_sum(xp, point):  # whose slopes in the weights are the function's values
        return xp.sum(getattr(xp, name)(xp.take(point, first)) * xp.take(point, first + len(x)))

    ours = traced(weighted_sum, 2 * len(x)).value_and_gradient(np.tile(x, 2))[1][len(x) :]
    with np.errstate(all="ignore"):
        theirs = getattr(np, name)(x)
    finite = np.isfinite(theirs)
    np.testing.assert_array_equal(ours[~finite], theirs[~finite])
    # Two units of our own, and one of the system library's.
    np.testing.assert_array_max_ulp(ours[finite], theirs[finite], maxulp=3)
