"""What a sample did not show may still be there, and an argument means what its name says."""

import math

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from ordinary import MASS, invert, last, line, wave
from pytest import approx

import fracpde as fp


def test_bare_t_in_a_linear_reaction():
    problem = fp.Problem(
        line(0, 1, 20), fp.Laplace() + fp.Reaction(lambda u, t: t - u), alpha=0.7, initial=0, boundary=[]
    )
    assert last(fp.solve(problem, 2, record=MASS)) == approx(invert(lambda s: 1 / s**2 / (s**0.7 + 1), 2), rel=1e-4)


def test_valve_between_compartments_that_start_equal():  # matrix exponentials
    def rhs(t, y):
        flow = 5.0 * (40 < t < 41) * (y[0] - y[1])
        return [1 - 0.1 * y[0] - flow, flow]

    y = np.array([0.0, 0.0, 1.0])
    for k, span in (0, 40), (5, 1), (0, 159):
        y = scipy.linalg.expm(span * np.array([[-0.1 - k, k, 1], [k, -k, 0], [0, 0, 0]])) @ y
    assert fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[0, 0]), 200).final[1] == approx(y[1], rel=1e-4)


@pytest.mark.parametrize(
    ("operator", "meant"),
    [
        (lambda: fp.Laplace(0.05) + fp.Advection(lambda u: u / 2), 0.632922),  # Burgers
        (lambda: fp.Diffusion(lambda u, x: 1 + x[0] ** 2), 0.027954),
    ],
)
def test_an_argument_means_what_its_name_says(operator, meant):
    problem = fp.Problem(line(0, 1, 200), operator(), alpha=0.7, initial=wave)
    assert last(fp.solve(problem, 0.5, record={"m": fp.PointValue([0.75])})) == approx(meant, rel=2e-3)


@pytest.mark.parametrize("source", [lambda t, x: t + 0 * x[0], lambda t: t, lambda p, t=0.0: t, lambda *, t: t])
def test_a_source_gets_t_wherever_it_stands(source):
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=source, boundary=[])
    assert last(fp.solve(problem, 3, record=MASS)) == approx(4.5)


def test_a_velocity_with_a_default_time_is_not_frozen():  # what comes in is the integral of t
    flow = fp.Laplace(0.02) + fp.Advection(lambda x, t=0.0: t)
    problem = fp.Problem(line(0, 4, 80), flow, alpha=1, initial=1, boundary=[fp.Dirichlet(0, "right")])
    assert last(fp.solve(problem, 1, fp.Adaptive(1e-3), record={"m": fp.Mass(lambda x: x[0] < 2)})) == approx(
        1.5, rel=1e-3
    )


def test_an_ode_may_name_its_state_first():
    assert fp.solve(fp.ODEProblem(lambda y, t: t - y, alpha=1, initial=0), 1).final == approx(1 / math.e, rel=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        {"source": lambda u, t: -u},
        {"initial": lambda t: t},
        {"capacity": lambda x, t=0.0: 1 + t},
        {"storage": lambda u, t: u},
    ],
)
def test_a_name_that_cannot_be_had_is_refused(given):
    with pytest.raises(fp.InputError, match="cannot"):
        fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, **{"initial": 0} | given)


def test_data_that_names_a_field_is_refused():
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=lambda a, b: a)
    with pytest.raises(fp.InputError, match="cannot be given the field 'a'"):
        fp.Coupled(a=problem, b=problem)


def test_a_closed_form_does_not_trust_the_signal(monkeypatch):
    monkeypatch.setattr("fracpde.fem.assembly.time_dependence._sample", lambda signals, t: np.zeros(1))
    problem = fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=0, source=lambda x, t: t, boundary=[])
    assert last(fp.solve(problem, 3, record=MASS)) == approx(4.5)


def test_t_beside_time_is_the_state():
    assert fp.solve(fp.ODEProblem(lambda time, t: -t, alpha=1, initial=1), 1).final == approx(1 / math.e, rel=1e-5)


@pytest.mark.parametrize(("start", "width"), [(61.3, 0.1), (77.7, 0.3)])
def test_a_pulse_that_acts_only_far_from_the_start(start, width):  # a tank is drained above a weir, and refills
    problem = fp.ODEProblem(
        lambda t, y: (10 - y) / 3 - 5 * (start < t < start + width) * max(y - 5, 0), alpha=1, initial=0
    )
    drop = (10 - 85 / 16) * -math.expm1(-16 / 3 * width)
    found = fp.solve(problem, [start + 5, 100]).sample([start + 5])["y"]
    assert found == approx(10 - drop * math.exp((width - 5) / 3), rel=1e-4)


def test_a_hidden_pulse_beside_data_that_shows():  # y₀ = 10 (1 − e^(−t/10)) while it is fed
    rhs = lambda t, y: [1.0 * (t < 150) - 0.1 * y[0], (40 < t < 41) * max(y[0] - 5, 0)]
    found = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[0, 0]), 200).final[1]
    assert found == approx(5 - 100 * (math.exp(-4) - math.exp(-4.1)), rel=1e-4)


def test_a_narrow_source_between_two_requested_times_is_warned_of():
    source = lambda x, t: (40 < t < 41) * np.exp(-(((x[0] - 0.425) / 0.015) ** 2))
    with pytest.warns(fp.AccuracyWarning, match="too coarse"):
        fp.solve(fp.Problem(line(0, 1, 20), fp.Laplace(), alpha=1, initial=0, source=source), [40, 41, 200])


def test_a_velocity_of_u_keeps_its_defaults():  # a shock comes in at the speed c
    operator = fp.Laplace(1e-3) + fp.Advection(lambda u, c=2.0: c * u)
    problem = fp.Problem(line(0, 1, 50), operator, alpha=1, initial=0, boundary=[fp.Neumann(2, "left")])
    assert last(fp.solve(problem, 1, fp.Adaptive(1e-3), record=MASS)) == approx(1, rel=0.02)


def test_a_default_that_is_overridden_by_position_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="k of source is given t"):
        fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=lambda x, k=2.0: k)
    with pytest.warns(fp.AccuracyWarning, match="k of rhs is given y"):
        fp.ODEProblem(lambda y, k=1.0: -k * y, alpha=1, initial=1)
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=lambda x, *, k=2.0: k, boundary=[])
    assert last(fp.solve(problem, 1, record=MASS)) == approx(2)


def test_a_bare_ufunc_is_refused_by_name():
    with pytest.raises(fp.InputError, match="wrap sin in a lambda"):
        fp.Neumann(np.sin, "left")


def test_a_coefficient_whose_u_has_a_reserved_name_is_warned_of():
    with pytest.warns(fp.AccuracyWarning, match="parameter t of coefficient goes by its name, so none is given u"):
        fp.solve(fp.Problem(line(0, 1, 4), fp.Diffusion(lambda t, grad_t: 1 + t * t), alpha=1, initial=1), 0.1)


def test_the_one_argument_that_a_storage_needs_is_u():
    problem = fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=2, boundary=[], storage=lambda x, k=3: k * x)
    assert fp.solve(problem, 1, record={"m": fp.Mass()}).records["m"][-1] == approx(6)


@pytest.mark.slow
@pytest.mark.parametrize("days", [2048, 2053, 1826])
def test_years_of_a_daily_cycle(days):
    problem = fp.ODEProblem(lambda t, y: max(np.sin(2 * np.pi * t), 0) - 0.01 * y, alpha=1, initial=0)
    one_day = 2 * np.pi * (np.exp(-0.005) + np.exp(-0.01)) / (0.01**2 + 4 * np.pi**2)
    expected = one_day * -np.expm1(-0.01 * days) / -np.expm1(-0.01)
    assert fp.solve(problem, days, fp.Adaptive(1e-4)).final == pytest.approx(expected, rel=5e-3)


def test_data_with_more_periods_than_can_be_sampled_warns():
    problem = fp.ODEProblem(lambda t, y: np.sin(2 * np.pi * t) ** 2 - y, alpha=1, initial=0)
    with pytest.warns(fp.AccuracyWarning, match="changes too often"):
        fp.solve(problem, 2**20, stop=lambda state: state.t > 0)


def test_a_capacity_that_is_set_in_a_loop_is_refused():
    mesh = fp.unit_interval(8)
    capacity = fem.Constant(mesh, 1.0)
    with pytest.raises(fp.InputError, match="capacity must not change"):
        for _ in fp.steps(fp.Problem(mesh, fp.Laplace(), alpha=1, capacity=capacity, initial=1), [1, 2]):
            capacity.value = 10


EARLY_DOSES = {  # each adds 1 near t = 1
    "box": lambda t: 2.0 * (1 < t < 1.5),
    "bell": lambda t: math.exp(-(((t - 1) / 0.1) ** 2)) / (0.1 * math.sqrt(math.pi)),
}


@pytest.mark.parametrize("dose", EARLY_DOSES.values(), ids=EARLY_DOSES)
@pytest.mark.parametrize("end", [1e5, 1e12])
def test_an_early_dose_in_a_long_run(dose, end):
    assert fp.solve(fp.ODEProblem(lambda t, y: dose(t), alpha=1, initial=0), end).final == approx(1, rel=1e-5)
    problem = fp.Problem(line(0, 1, 8), fp.Laplace(), alpha=1, initial=2, source=lambda t: dose(t), boundary=[])
    assert last(fp.solve(problem, end, record=MASS)) == approx(3, rel=1e-5)
    with pytest.warns(fp.AccuracyWarning, match="falls between two times of the grid"):
        fp.solve(problem, [0.01, 10, end], fp.L1())


def test_rounding_in_early_data_is_no_jump():
    result = fp.solve(fp.ODEProblem(lambda t, y: 1 - math.cos(t) - y, alpha=1, initial=1), 1)
    assert result.final == approx(1 + (1 / math.e - math.cos(1) - math.sin(1)) / 2, rel=1e-5)
    assert result.times[1] > 1e-7  # the first changes in cos t come near 1e-8


def test_a_default_of_0_that_is_lost_is_warned_of():
    state = lambda source: fp.Problem(line(0, 1, 4), fp.Laplace(), alpha=1, initial=0, source=source, boundary=[])
    with pytest.warns(fp.AccuracyWarning, match="x0 of source is given t"):
        fp.solve(state(lambda x, x0=0: x[0] - x0), 1)
    assert last(fp.solve(state(lambda x, time=0.0: time + 0 * x[0]), 1, record=MASS)) == approx(0.5, rel=1e-5)


def test_a_thin_layer_in_ufl():
    def conducted(middle, half_width):
        mesh, ends = line(0, 1, 20), [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
        diffusivity = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - middle) < half_width, 1e-4, 1)
        problem = fp.Problem(mesh, fp.Laplace(diffusivity), alpha=1, initial=0, boundary=ends)
        return last(fp.solve(problem, 1e5, record={"m": fp.Outflow("right")}))

    assert conducted(0.375, 0.025) == approx(1 / (0.95 + 500), rel=1e-5)
    for middle in 0.372, 0.375:  # beside the point at which the cell is read, and on it
        with pytest.warns(fp.AccuracyWarning, match="thin layer"):
            conducted(middle, 0.001)


def test_a_thin_layer_of_capacity_matters_only_if_it_is_high():
    def filled(capacity):
        mesh = line(0, 1, 20)
        layered = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - 0.375) < 0.001, capacity, 1)
        return fp.solve(fp.Problem(mesh, fp.Laplace(), alpha=1, capacity=layered, initial=0, source=1, boundary=[]), 1)

    assert filled(1e-4).final.x.array == approx(1 / 0.998, rel=3e-3)
    with pytest.warns(fp.AccuracyWarning, match="thin layer"):
        filled(1e4)


def test_a_vectorized_function_of_t_gets_t():  # u′ = 2t
    source = np.vectorize(lambda t: 2 * t)
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=0, source=source, boundary=[])
    assert fp.solve(problem, 3).final.x.array == approx(9, rel=1e-5)
