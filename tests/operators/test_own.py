"""A user's operator is treated just like a built-in one with the same form and declarations."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from drawn_terms import own
from scipy.optimize import fsolve
from support import relaxation, run, sine, sine_eigenvalue

import fracpde as fp
from fracpde.fem.assembly.forms import WeakForm
from fracpde.operators.base import FluxLaw, SolverHints

ENDS = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]


def copy_of(built_in):
    """The same form and the same public declarations, in a class that has nothing else from the built-in one."""
    declared = {name: getattr(built_in, name) for name in ("gamma", "homogeneous", "symmetric", "power", "lumped")}
    return type("Own", (fp.Operator,), declared | {"form": lambda self, *arguments: built_in.form(*arguments)})()


def solved(operator, dim=1, degree=1, boundary=ENDS):
    mesh = fp.unit_interval(24) if dim == 1 else fp.unit_square(6)
    problem = fp.Problem(
        mesh, operator, alpha=0.9, initial=lambda x: sine(x, dim) / 2, boundary=boundary, degree=degree
    )
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        return fp.solve(problem, fp.uniform(4, 0.2), fp.L1())


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_a_copy_of_advection_is_stabilised_alike(dim, degree):
    flow = fp.Advection([1.0, 0.3][:dim])
    built_in, own = (solved(fp.Laplace(1e-3) + one, dim, degree) for one in (flow, copy_of(flow)))
    np.testing.assert_allclose(own.final.x.array, built_in.final.x.array, atol=1e-9)
    assert own.warnings == built_in.warnings and bool(own.warnings) == (degree == 2)


class Carried(fp.Operator):
    """Diffusion, decay and a flow to the right, all in one integral."""

    lumped = True

    def __init__(self, diffusivity):
        self.diffusivity = diffusivity

    def form(self, u, v, context):
        return ((self.diffusivity * u.dx(0) - u) * v.dx(0) + 1e-9 * u * v) * ufl.dx


class Drift(fp.Advection):
    def form(self, u, v, context):
        return self.velocity * u.dx(0) * v * ufl.dx


@pytest.mark.parametrize("operator", [Carried(1e-3), fp.Laplace(1e-3) + Drift(1.0)], ids=["mixed", "subclass"])
def test_a_flow_keeps_its_bounds_at_an_outlet_layer(operator):
    values = solved(operator).final.x.array
    assert -1e-3 < values.min() <= 0 and 1 <= values.max() < 1.02


def test_the_diffusion_in_the_same_form_counts_against_the_flow(caplog):
    """On a mesh fine enough for it, Galerkin's method gives the steady state (e − e^x) / (e − 1) to second order."""
    problem = fp.Problem(fp.unit_interval(50), Carried(1.0), alpha=1, initial=0, boundary=ENDS)
    with caplog.at_level("INFO", "fracpde"):
        assert fp.distance(fp.solve(problem, 30).final, lambda x: (np.e - np.exp(x[0])) / (np.e - 1)) < 1e-4
    assert "needs no stabilising" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "built_in",
    [fp.Laplace(0.3), fp.PLaplace(1.6), fp.PorousMedium(2), fp.MeanCurvature(), fp.Absorption(2, 0.5)],
    ids=str,
)
def test_a_copy_gives_the_same_answer_for_about_the_same_work(built_in):
    found, expected = (solved(one + fp.Laplace(0.01)) for one in (copy_of(built_in), built_in))
    np.testing.assert_allclose(found.final.x.array, expected.final.x.array, atol=1e-9)
    assert found.stats.newton_iterations < 1.5 * expected.stats.newton_iterations


class Doubled(fp.Laplace):
    def form(self, u, v, context):
        return 2 * super().form(u, v, context)


class Mislabelled(Doubled):
    solver_hints = SolverHints(FluxLaw(1.0))


@pytest.mark.parametrize("kind", [Doubled, Mislabelled])
def test_a_flux_law_that_is_not_the_forms_is_not_used(kind):
    """A Robin condition is all that holds the mean, so the residual would come from the compiled fluxes."""
    problem = fp.Problem(
        fp.unit_interval(8), kind(), alpha=1, initial=lambda x: sine(x, 1), boundary=[fp.Robin(1e9, 0)]
    )
    found = fp.solve(problem, [0.05], fp.L1()).final.x.array.max()
    assert found == pytest.approx(1 / (1 + 0.05 * 2 * sine_eigenvalue(8)), rel=1e-7)


def test_growth_is_read_from_the_form_and_not_from_the_class():
    class Seeded(fp.Absorption):
        def form(self, u, v, context):
            return -(u - 1) * v * ufl.dx

    problem = fp.Problem(fp.unit_interval(2), fp.Laplace() + Seeded(1), alpha=0.6, initial=1 + 1e-9, boundary=[])
    assert fp.solve(problem, 13).norms[2][-1] - 1 == pytest.approx(1e-9 * relaxation(0.6, -1, 13), rel=1e-2)


def test_a_thin_layer_in_its_material_is_warned_of():
    def barrier(x):
        return 1 / (1 + 2000 * np.exp(-(((x[0] - 0.31) / 1e-3) ** 2)))

    class Conduction(fp.Operator):
        def form(self, u, v, context):
            return context.material(barrier) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    with pytest.warns(fp.AccuracyWarning, match="thin layer"):
        fp.solve(fp.Problem(fp.unit_interval(4), Conduction(), alpha=1, initial=1), 0.1)


@pytest.mark.slow
def test_a_flow_that_carries_a_power_of_u_keeps_its_bounds():
    class Kinematic(fp.Advection):
        power = 2.0

    operator = Kinematic(1) + fp.Laplace(1e-4)
    problem = fp.Problem(fp.unit_interval(40), operator, alpha=0.9, initial=0, boundary=ENDS[:1])
    result = fp.solve(problem, 0.5, fp.Adaptive(1e-3), norms=[np.inf])
    assert result.norms[np.inf].max() == pytest.approx(1, abs=1e-3)


def gaussian(x, variance=0.005):
    return np.exp(-(x**2) / (2 * variance))


@pytest.mark.parametrize("lumped", [False, True])
def test_a_nonlinear_diffusion_counts_against_the_flow(lumped):
    """A Gaussian drifts and spreads. A stabiliser that did not count this diffusion would clip its peak."""
    operator = own(lambda u, v, context: -u * v.dx(0) * ufl.dx, lumped=lumped)
    operator += fp.Diffusion(lambda u, grad_u: 0.02 + 1e-9 * u)
    problem = fp.Problem(fp.unit_interval(80), operator, alpha=1, initial=lambda x: gaussian(x[0] - 0.35))
    peak = fp.solve(problem, 0.2, fp.Adaptive(1e-4)).final.x.array.max()
    assert peak == pytest.approx(np.sqrt(0.005 / (0.005 + 2 * 0.02 * 0.2)), rel=2e-3)


@pytest.mark.parametrize("form", ["one flux", "two terms"])
def test_a_wave_system_is_not_taken_for_two_flows(form):
    """In a_t + (a / 2 + b)_x = b_t + (b / 2 + a)_x = 0, the field a + b moves at the speed 3/2."""
    mesh = fp.unit_interval(100)

    def field(other):
        operator = own(lambda u, v, context: -(u / 2 + context.fields[other]) * v.dx(0) * ufl.dx)
        if form == "two terms":
            operator = own(lambda u, v, context: -u / 2 * v.dx(0) * ufl.dx)
            operator += own(lambda u, v, context: context.fields[other].dx(0) * v * ufl.dx)
        return fp.Problem(mesh, operator, alpha=1, initial=lambda x: gaussian(x[0] - 0.35))

    final = fp.solve(fp.Coupled(a=field("b"), b=field("a")), 0.2, fp.Adaptive(1e-4)).final["a"]
    assert fp.distance(final, lambda x: gaussian(x[0] - 0.65)) < 1e-3


@pytest.mark.parametrize("size", [1, 1e-6])
def test_burgers_equation_does_not_depend_on_the_unit_of_u(size):
    """By Cole and Hopf, u = 2Dπ e sin πx / (2 + e cos πx) with e = exp(−Dπ²t)."""

    def exact(x, t):
        e = np.exp(-0.05 * np.pi**2 * t)
        return 0.1 * np.pi * e * np.sin(np.pi * x[0]) / (2 + e * np.cos(np.pi * x[0]))

    operator = own(lambda u, v, context: -u / 2 * v.dx(0) * ufl.dx, power=2.0) + fp.Laplace(0.05 * size)
    problem = fp.Problem(fp.unit_interval(40), operator, alpha=1, initial=lambda x: size * exact(x, 0))
    final = fp.solve(problem, 1 / size, fp.Adaptive(1e-5)).final
    np.testing.assert_allclose(final.x.array / size, exact(problem.points.T, 1), atol=2e-4)


def test_a_lumped_copy_of_advection_is_stabilised_alike_beside_a_nonlinear_diffusion():
    flow = fp.Advection(1.0)
    built_in, copied = (solved(fp.PorousMedium(2, 1e-3) + one).final.x.array for one in (flow, copy_of(flow)))
    np.testing.assert_allclose(copied, built_in, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("lumped", [False, True])
def test_a_wall_in_the_form_of_a_slow_flow_is_no_flow(lumped):
    """Nitsche's terms hold the steady state e^(λx) cos 6(y − 1/2), with λ² − 0.1 λ = 36."""
    mesh, exponent = fp.unit_square(32), (0.1 - np.sqrt(0.01 + 4 * 36)) / 2

    def form(u, v, context):
        normal, flux = ufl.FacetNormal(mesh), ufl.grad(u) - u * ufl.as_vector([0.1, 0])
        gap = u - ufl.exp(exponent * context.x[0]) * ufl.cos(6 * (context.x[1] - 0.5))
        wall = 640 * gap * v - ufl.dot(flux, normal) * v - ufl.dot(ufl.grad(v), normal) * gap
        return ufl.dot(flux, ufl.grad(v)) * ufl.dx + wall * ufl.ds

    problem = fp.Problem(mesh, own(form, lumped=lumped), alpha=1, initial=0, boundary=[])
    x, final = problem.points.T, fp.solve(problem, [1e9], fp.L1()).final.x.array
    np.testing.assert_allclose(final, np.exp(exponent * x[0]) * np.cos(6 * (x[1] - 0.5)), atol=4e-3)


def test_a_drift_that_has_no_value_on_a_facet_is_not_read_there():
    """In the potential |x − 1/2|, the steady density is Boltzmann's."""
    away = lambda x: (x[0] - 0.5) / abs(x[0] - 0.5)
    operator = own(lambda u, v, context: (0.02 * u.dx(0) + away(context.x) * u) * v.dx(0) * ufl.dx(degree=3))
    problem = fp.Problem(fp.unit_interval(40), operator, alpha=1, initial=1, boundary=[], degree=2)
    assert fp.solve(problem, [1e4], fp.L1()).final.x.array.max() == pytest.approx(1 / 0.04, rel=5e-3)


@pytest.mark.parametrize(("cells", "tolerance"), [(50, 2e-2), (100, 3e-3)])
def test_a_flow_carries_a_smooth_peak_with_no_loss(cells, tolerance):
    operator = own(lambda u, v, context: (5e-4 * u.dx(0) - u) * v.dx(0) * ufl.dx)
    problem = fp.Problem(fp.unit_interval(cells), operator, alpha=1, initial=lambda x: gaussian(x[0] - 0.25, 0.0016))
    expected = np.sqrt(0.0016 / 0.0021) * gaussian(problem.points[:, 0] - 0.75, 0.0021)
    np.testing.assert_allclose(fp.solve(problem, 0.5, fp.Adaptive(1e-5)).final.x.array, expected, atol=tolerance)


@pytest.mark.slow
def test_a_form_may_divide_by_the_normal_velocity():
    def form(u, v, context):
        b = ufl.as_vector([1.0, -1.0])
        out = ufl.dot(b, ufl.FacetNormal(ufl.domain.extract_unique_domain(v)))
        return -u * ufl.dot(b, ufl.grad(v)) * ufl.dx + (1 + out / abs(out)) / 2 * out * u * v * ufl.ds

    flows = fp.Advection([1, -1]), own(form, lumped=True)
    built_in, found = (solved(fp.Laplace(1e-3) + one, 2).final.x.array for one in flows)
    np.testing.assert_allclose(found, built_in, atol=1e-9)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_rule_of_one_point_does_not_leak_into_another(shortcuts):
    """This is one implicit Euler step on one cell, against its two equations with the integrals in closed form."""

    class TwoRules(fp.Operator):
        def form(self, u, v, context):
            return u * v.dx(0) * ufl.dx + u * u * v * ufl.dx

    def balance(u):
        a, b = u
        squares = np.array([3 * a * a + 2 * a * b + b * b, a * a + 2 * a * b + 3 * b * b]) / 12
        fluxes = np.array([-1, 1]) * ((a + b) / 2 + (b - a))
        return np.array([[2, 1], [1, 2]]) @ (u - [1, 3]) / 6 + 0.1 * (fluxes + squares)

    operator = TwoRules() + fp.Laplace()
    problem = fp.Problem(fp.unit_interval(1), operator, alpha=1, initial=lambda x: 1 + 2 * x[0], boundary=[])
    found = fp.solve(problem, [0.1], fp.L1(), shortcuts=shortcuts).final.x.array[problem.points[:, 0].argsort()]
    assert found == pytest.approx(fsolve(balance, [1, 3], xtol=1e-12), rel=1e-9)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_coefficient_at_one_point_leaves_the_mass_its_own_rule(shortcuts):  # one implicit Euler step of a sine
    mesh = fp.unit_interval(8)
    at_centres = fem.Function(fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), degree=1)))
    at_centres.x.array[:] = 2

    class Conduction(fp.Operator):
        def form(self, u, v, context):
            return at_centres * u.dx(0) * v.dx(0) * ufl.dx

    problem = fp.Problem(mesh, Conduction(), alpha=1, initial=lambda x: sine(x, 1))
    found = fp.solve(problem, [0.05], fp.L1(), shortcuts=shortcuts).final.x.array.max()
    assert found == pytest.approx(1 / (1 + 0.05 * 2 * sine_eigenvalue(8)), rel=1e-9)


def test_a_summand_without_v_is_refused_by_name():
    class Slip(fp.Operator):
        def form(self, u, v, context):
            return (u.dx(0) * v.dx(0) + u) * ufl.dx

    with pytest.raises(fp.InputError, match="operator Slip must be linear in v"):
        fp.solve(fp.Problem(fp.unit_interval(4), Slip(), alpha=1, initial=1), 1)


@pytest.mark.parametrize(
    ("built_in", "advice"),
    [
        (fp.PorousMedium(3), "declare power = 3"),
        (fp.Absorption(1, 2), "declare power = 2"),
        (fp.Filtration(lambda u: u**3), "join the two operators"),
    ],
    ids=str,
)
def test_a_borrowed_form_does_not_lose_its_nonlinearity(built_in, advice):
    with pytest.raises(fp.InputError, match=advice):
        solved(own(lambda u, v, context: 2 * built_in.form(u, v, context)))


@pytest.mark.parametrize("transport", [fp.PorousMedium(2, 0.01), fp.Laplace(1e-3) + fp.Advection(1.0)], ids=str)
def test_a_fast_sink_keeps_u_positive_or_warns(transport):
    def least(sink):
        inlet = [fp.Dirichlet(1, "left")]
        problem = fp.Problem(fp.unit_interval(50), transport + own(sink), alpha=0.8, initial=0, boundary=inlet)
        return fp.solve(problem, 1, fp.Adaptive(1e-4)).final.x.array.min()

    assert least(lambda u, v, context: 500 * u * v * context.mass_measure) >= -1e-12
    with pytest.warns(fp.AccuracyWarning, match="mass_measure"):
        least(lambda u, v, context: 500 * u * v * ufl.dx)


def with_a_layer(tightness):
    def form(u, v, context):
        diffusivity = context.material(lambda x: np.where(abs(x[0] - 0.51) < 0.01, tightness, 1.0))
        return diffusivity * u.dx(0) * v.dx(0) * ufl.dx

    return fp.Problem(fp.unit_interval(50), own(form), alpha=1, initial=0, boundary=ENDS)


def test_a_checkpoint_knows_a_tight_layer(tmp_path):
    fp.solve(with_a_layer(1e-12), 1, checkpoint=tmp_path)
    with pytest.raises(fp.InputError, match="another diffusivity"):
        fp.solve(with_a_layer(1e-10), 2, checkpoint=tmp_path, resume=True)


def test_a_checkpoint_that_does_not_list_the_materials_resumes(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(WeakForm, "materials", property(lambda _: (), lambda *_: None), raising=False)
        fp.solve(with_a_layer(0.02), 1, checkpoint=tmp_path, record={"q": fp.Outflow("right")})
    result = fp.solve(with_a_layer(0.02), 100, checkpoint=tmp_path, resume=True, record={"q": fp.Outflow("right")})
    assert result.records["q"][-1] == pytest.approx(1 / (0.98 + 0.02 / 0.02))


@pytest.mark.parametrize("symmetry", [None, "cylindrical", "spherical"])
@pytest.mark.parametrize(
    "sink",
    [
        lambda u, v, context: context.material(lambda x: 1 + 0 * x[0]) * u * v * context.mass_measure,
        lambda u, v, context: u * v * ufl.dx(scheme="vertex"),
    ],
    ids=["material", "vertex"],
)
def test_a_rate_beside_a_lumped_mass(sink, symmetry):
    operator = fp.PorousMedium(2, 1e-5) + own(sink)
    problem = fp.Problem(fp.unit_interval(20), operator, alpha=1, initial=1, boundary=[], symmetry=symmetry)
    assert fp.solve(problem, 1).final.x.array == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize("factor", [lambda u, context: 1 + context.t, lambda u, context: 1 + u * u])
def test_a_material_that_reads_t_or_u_resumes(tmp_path, factor):  # u = 1 is steady
    operator = own(lambda u, v, context: context.material(factor(u, context)) * u.dx(0) * v.dx(0) * ufl.dx)
    problem = fp.Problem(fp.unit_interval(8), operator, alpha=1, initial=0.5, boundary=[fp.Dirichlet(1)])
    fp.solve(problem, 0.1, checkpoint=tmp_path)
    assert fp.solve(problem, 10, checkpoint=tmp_path, resume=True).final.x.array == pytest.approx(1, rel=1e-5)


def channel(outlet):
    mesh = fp.unit_interval(4)
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=meshtags(mesh, 0, mesh.boundaries["right"], 1))
    flow = own(lambda u, v, context: -u * v.dx(0) * ufl.dx + u * v * ds(outlet), lumped=True)
    return fp.Problem(mesh, fp.Laplace(0.01) + flow, alpha=1, initial=0, boundary=ENDS[:1])


def test_converge_refuses_the_tags_of_its_first_mesh():
    with pytest.raises(fp.InputError, match="belong to another mesh"):
        fp.converge(channel(outlet=1), 0.5)


def test_a_tag_that_marks_nothing():
    filled = fp.solve(channel(outlet=1), 100)
    assert filled.norms[2][-1] == pytest.approx(1, rel=1e-5) and not filled.warnings
    with pytest.warns(fp.AccuracyWarning, match=r"ds\(2\), but that tag marks no outer facet"):
        fp.solve(channel(outlet=2), 0.1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "operator",
    [
        own(lambda u, v, context: -ufl.div(ufl.grad(u)) * v * ufl.dx),
        fp.Laplace() + own(lambda u, v, context: u.dx(0, 0) * v.dx(0, 0) * ufl.dx),
        fp.Laplace() + fp.Reaction(lambda grad_u: ufl.div(grad_u)),
    ],
    ids=["strong form", "fourth order", "in a rate"],
)
def test_a_second_derivative_is_warned_of(operator, degree):
    problem = fp.Problem(fp.unit_interval(8), operator, alpha=1, initial=lambda x: sine(x, 1), degree=degree)
    with pytest.warns(fp.AccuracyWarning, match="holds a second derivative"):
        fp.solve(problem, [1e-6], fp.L1())


def test_a_second_derivative_of_known_data_is_let_pass():  # u′ = −p″ u
    mesh = fp.unit_interval(8)
    pressure = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    pressure.interpolate(lambda x: x[0] ** 2 / 2)
    flow = own(lambda u, v, context: ufl.div(ufl.grad(pressure) * u) * v * ufl.dx)
    result = fp.solve(fp.Problem(mesh, fp.Laplace() + flow, alpha=1, initial=1, boundary=[]), 1)
    assert result.final.x.array == pytest.approx(np.exp(-1), rel=1e-5)


def test_a_second_derivative_of_piecewise_linear_data_is_warned_of():
    mesh = fp.unit_interval(8)
    potential = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    drift = own(lambda u, v, context: -ufl.div(u * ufl.grad(potential)) * v * ufl.dx)
    with pytest.warns(fp.AccuracyWarning, match="holds a second derivative"):
        fp.solve(fp.Problem(mesh, fp.Laplace() + drift, alpha=1, initial=1), [0.1], fp.L1())


def test_a_second_derivative_of_piecewise_linear_data_in_a_source_is_warned_of():
    mesh = fp.unit_interval(8)
    curvature = ufl.div(ufl.grad(fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))))
    with pytest.warns(fp.AccuracyWarning, match="source holds a second derivative"):
        fp.solve(fp.Problem(mesh, fp.Laplace(), alpha=1, initial=1, source=curvature), [0.1], fp.L1())


@pytest.mark.parametrize("measure", [lambda context: ufl.dx, lambda context: context.mass_measure])
def test_a_factor_of_0_gets_advice_that_works(measure):
    def solved_with(rate):
        sink = own(lambda u, v, context: rate * u * v * measure(context))
        return fp.solve(fp.Problem(fp.unit_interval(4), fp.Laplace() + sink, alpha=1, initial=1, boundary=[]), 1)

    with pytest.raises(fp.InputError, match=r"operator Own .* ufl.variable\(k\)"):
        solved_with(0.0)
    assert solved_with(ufl.variable(0.0)).final.x.array == pytest.approx(1)


ON_TWO_RANKS = """
import pytest, ufl, fracpde as fp
from operators.test_own import channel
from trust.test_traps import chemotaxis
assert not fp.solve(channel(outlet=1), 0.1).warnings
assert "marks no outer facet" in fp.solve(channel(outlet=2), 0.1).warnings[0]
with pytest.raises(fp.InputError, match="belong to another mesh"):
    fp.converge(channel(outlet=1), 0.5)
drift = fp.Advection(lambda b: ufl.grad(b))
assert "a leaks through" in fp.solve(chemotaxis(drift, []), 0.1).warnings[0]
assert not fp.solve(chemotaxis(drift, [fp.Dirichlet(1)]), 0.1).warnings
"""


@pytest.mark.mpi
def test_tags_and_leaks_on_two_ranks():
    run("-c", ON_TWO_RANKS, ranks=2)
