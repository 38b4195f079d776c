"""`Coupled`."""

import math

import numpy as np
import pytest
import ufl
from support import at, inverted, orders, sine_eigenvalue

import fracpde as fp

SINE = lambda x: np.sin(np.pi * x[0])


@pytest.mark.slow
@pytest.mark.parametrize(("size_a", "size_b"), [(1, 1), (1e-9, 1e20)])
@pytest.mark.parametrize(
    ("scheme", "times", "tolerance"), [(None, [0.1, 50], 1e-5), (fp.L1(), fp.graded(0.1, 600, 2), 2e-3)]
)
def test_a_linear_pair_with_different_orders(size_a, size_b, scheme, times, tolerance):
    mesh, rate, ratio = fp.unit_interval(12), sine_eigenvalue(12), size_b / size_a
    a = fp.Problem(
        mesh, fp.Laplace() + fp.Reaction(lambda a, b: b / ratio - 2 * a), alpha=0.9, initial=lambda x: size_a * SINE(x)
    )
    b = fp.Problem(mesh, fp.Laplace(0.1) + fp.Reaction(lambda u, a: 2 * ratio * a - u), alpha=0.4, initial=0)
    result = fp.solve(fp.Coupled(a=a, b=b), times, scheme, record={"b": fp.PointValue([0.5], field="b")})
    times = times[-2:]
    left, right = lambda z: z**0.9 + rate + 2, lambda z: z**0.4 + rate / 10 + 1
    exact_a = inverted(lambda z: z**-0.1 * right(z) / (left(z) * right(z) - 2), times)
    exact_b = inverted(lambda z: z**-0.1 * 2 / (left(z) * right(z) - 2), times)
    norms = result["a"].norms[2]
    np.testing.assert_allclose(norms[at(result, times)] / norms[0], exact_a, rtol=tolerance)
    np.testing.assert_allclose(result["b"].records["b"][at(result, times)], size_b * exact_b, rtol=tolerance)
    assert not result["a"].records and result.final.keys() == {"a", "b"} and result["b"].final is result.final["b"]
    assert result.predicted_decay_rate is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mobile", "degrees"),
    [(fp.Laplace(0.1), (1, 1, 1)), (fp.PorousMedium(2), (1, 1, 1)), (fp.PLaplace(3), (2, 1, 1))],
    ids=str,
)
def test_a_total_that_the_reactions_conserve_stays_constant(mobile, degrees):
    mesh, binding = fp.unit_square(5), lambda c, trap: 5 * c * (1 - trap) - ufl.exp(c) * trap
    fields = {
        "c": (mobile + fp.Reaction(lambda c, trap: -binding(c, trap) - c), lambda x: 1 + np.cos(3 * x[0]), 1),
        "trap": (fp.Reaction(binding), 0, 0.5),
        "lost": (fp.Reaction(lambda c: c), 0, lambda x: 1 + x[1]),
    }
    problems = {
        name: fp.Problem(mesh, operator, alpha=0.7, initial=initial, capacity=capacity, boundary=[], degree=degree)
        for (name, (operator, initial, capacity)), degree in zip(fields.items(), degrees, strict=True)
    }
    found = fp.solve(
        fp.Coupled(**problems), 5, fp.Adaptive(1e-3), record={name: fp.Mass(field=name) for name in fields}
    ).records
    np.testing.assert_allclose(sum(found.values()), found["c"][0], rtol=1e-9)
    assert found["lost"][-1] > 0.5 * found["c"][0]


def test_chemotaxis_on_a_manufactured_solution():
    class Taxis(fp.Operator):
        def form(self, u, v, context):
            return -u * ufl.inner(ufl.grad(context.fields["signal"]), ufl.grad(v)) * ufl.dx

    cells_at = lambda x, t: 2 + t * ufl.cos(np.pi * x[0])
    signal_at = lambda x, t: t * ufl.cos(2 * np.pi * x[0]) / 4
    rise = lambda t: ufl.sqrt(t) / math.gamma(1.5)

    def feed(x, t):
        n, s = cells_at(x, t), signal_at(x, t)
        return rise(t) * ufl.cos(np.pi * x[0]) - ufl.div(ufl.grad(n) - n * ufl.grad(s))

    def emit(x, t, cells):
        return signal_at(x, 1) - ufl.div(ufl.grad(signal_at(x, t))) + cells - cells_at(x, t)

    def error(count):
        mesh = fp.unit_interval(count)
        cells = fp.Problem(mesh, fp.Laplace() + Taxis() + fp.Reaction(feed), alpha=0.5, initial=2, boundary=[])
        signal = fp.Problem(mesh, fp.Laplace() + fp.Reaction(emit), alpha=1, initial=0, boundary=[])
        *_, state = fp.steps(fp.Coupled(cells=cells, signal=signal), fp.uniform(1, 0.05), fp.L1())
        return fp.distance(state.u["cells"], lambda x: 2 + np.cos(np.pi * x[0]))

    assert orders([error(16), error(32)])[0] == pytest.approx(2, abs=0.1)


def test_a_pattern_grows_from_a_faint_seed():
    """A Turing mode starts at 1e-9 of the uniform state. Its amplitude follows the linear theory."""
    from scipy.linalg import expm

    mesh, rate = fp.unit_interval(16), sine_eigenvalue(16)
    a = fp.Problem(
        mesh,
        fp.Laplace(0.02) + fp.Reaction(lambda a, b: a - b),
        alpha=1,
        initial=lambda x: 1 + 1e-9 * np.cos(np.pi * x[0]),
        boundary=[],
    )
    b = fp.Problem(mesh, fp.Laplace(0.8) + fp.Reaction(lambda a, b: 3 * a - 2 * b - 1), alpha=1, initial=1, boundary=[])
    found = fp.solve(fp.Coupled(a=a, b=b), 30, record={"a": fp.PointValue([0], field="a")}).records["a"][-1] - 1
    assert found == pytest.approx(
        1e-9 * expm(30 * np.array([[1 - 0.02 * rate, -1], [3, -2 - 0.8 * rate]]))[0, 0], rel=2e-2
    )


def test_bad_input_is_named():
    mesh = fp.unit_interval(4)
    one = lambda operator=None, on=mesh, **more: fp.Problem(on, operator or fp.Laplace(), alpha=1, initial=1, **more)

    class Reads(fp.Operator):
        def form(self, u, v, context):
            return context.fields["oxigen"] * v * ufl.dx

    pair = fp.Coupled(oxygen=one(), b=one())
    for message, attempt in [
        ("different meshes", lambda: fp.Coupled(a=one(), b=one(on=fp.unit_interval(4)))),
        ("unknown argument 'c'", lambda: fp.Coupled(a=one(fp.Reaction(lambda c: c)), b=one())),
        ("did you mean 'oxygen'", lambda: fp.solve(fp.Coupled(oxygen=one(), b=one(Reads())), 1)),
        ("must say which field", lambda: fp.solve(pair, 1, record={"m": fp.Mass()})),
        ("unknown field 'c'", lambda: fp.solve(pair, 1, record={"m": fp.Mass(field="c")})),
        ("only a Coupled", lambda: fp.solve(one(), 1, record={"m": fp.Mass(field="c")})),
        ("symmetry", lambda: fp.Coupled(a=one(), b=one(symmetry="spherical"))),
        ("cannot be named 't'", lambda: fp.Coupled(t=one())),
        ("no field 'c'", lambda: fp.solve(pair, [1], fp.L1())["c"]),
    ]:
        with pytest.raises(fp.InputError, match=message):
            attempt()


@pytest.mark.parametrize(("times", "scheme"), [(1, fp.Adaptive()), (fp.uniform(1, 0.1), fp.L1())])
def test_a_field_that_is_fed_by_a_difference_which_nearly_cancels(times, scheme):
    """The same linear equation holds for a and b, so a − b is 1e-9 a."""
    mesh = fp.unit_interval(8)
    field = lambda operator, initial: fp.Problem(mesh, operator, alpha=0.7, initial=initial)
    a, b = (field(fp.Laplace(0.1), lambda x, size=size: size * np.sin(np.pi * x[0])) for size in (1, 1 - 1e-9))
    found, expected = (
        fp.solve(fp.Coupled(a=a, b=b, c=field(fp.Laplace() + fp.Reaction(rate), 0)), times, scheme)["c"].norms[2][-1]
        for rate in (lambda a, b: a - b, lambda a: 1e-9 * a)
    )
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_very_fast_exchange_keeps_the_two_fields_together():
    mesh = fp.unit_interval(4)
    field = lambda rate, initial: fp.Problem(mesh, fp.Reaction(rate), alpha=1, initial=initial)
    pair = fp.Coupled(a=field(lambda a, b: 1e11 * (b - a), 1), b=field(lambda a, b: 1e11 * (a - b) - b / 2, 0))
    result = fp.solve(pair, 4)
    np.testing.assert_allclose(result.final["a"].x.array, np.exp(-1) / 2, rtol=1e-5)
