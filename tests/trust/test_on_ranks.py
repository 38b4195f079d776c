"""Guards that look at the whole mesh give the same right values, and warnings, when the mesh is shared."""

import pytest
from support import run

PROGRAM = """
import warnings
import ufl, fracpde as fp
from dolfinx import fem
from ordinary import MASS
from studies import test_sensitivity
from timestepping import test_reach
from trust import test_divergence, test_pulses, test_ranges, test_rates, test_records, test_unseen
from trust import test_pulse_trains, test_unstable_levels

warnings.simplefilter("error", fp.AccuracyWarning)
for seed in range(5):
    test_sensitivity.test_a_net_mass(seed)
test_ranges.test_an_arrhenius_sink_beside_a_hot_wall(1)
test_ranges.test_uptake_beside_a_sink_and_a_leaky_wall_stops_short_of_its_pole(0.3)
test_divergence.test_a_vortex_keeps_a_level(0)
test_divergence.test_a_well_fills_with_what_is_injected("spherical", "by region")
test_divergence.test_a_true_divergence_elsewhere_hides_no_false_one()
test_ranges.test_a_sorbent_that_is_added_takes_u_below_its_data(1)
test_sensitivity.test_data_at_the_end_of_the_range_of_a_formula()
test_unseen.test_a_vectorized_function_of_t_gets_t()
test_pulses.test_a_wall_that_is_lowered_early_is_no_pulse()
test_rates.test_the_flux_after_a_jump_is_smooth_on_any_mesh(0)
test_rates.test_the_flux_at_two_close_times(3)
test_rates.test_the_flux_at_two_close_times(7)
test_records.test_a_function_of_the_state_on_a_level(100)
test_ranges.test_converge_takes_no_mesh_on_which_an_undershoot_runs_away(10)
test_ranges.test_an_arrhenius_sink_on_any_scale_of_temperature(2273.15, 273.15, 5)
test_ranges.test_a_clipped_isotherm_stores_what_flows_in(test_ranges.clipped_freundlich, 2)
test_ranges.test_a_sink_takes_a_clipped_isotherm_below_0(fp.L1(), 0.5)
test_pulse_trains.test_a_daily_dose_into_a_body_with_memory()
test_rates.test_a_wall_that_creeps_away_from_a_body_at_rest(300)
test_unstable_levels.test_a_front_into_zero_is_right_and_silent()

warnings.simplefilter("ignore", fp.AccuracyWarning)
wave = test_reach.sealed(1.57, lambda x: 100 + 0.1 * (x[0] < 0.5))
assert "feels their rounding" in str(fp.solve(wave, test_reach.LONG, fp.Adaptive(1e-4), record=MASS).warnings)
assert "pass 0" in str(fp.solve(test_ranges.births(40), 9, fp.Adaptive(1e-3), stop=lambda s: s.t > 0.05).warnings)
assert "a reaches" in str(fp.solve(test_ranges.counted_births(), 0.1, fp.Adaptive(1e-3)).warnings)
assert "unstable level 1 " in str(fp.solve(test_unstable_levels.front(1, 0), 30, fp.Adaptive(1e-3)).warnings)
mesh = fp.unit_interval(8)
dosed = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=300, boundary=[fp.Dirichlet(lambda t: 300 + (t < 0.05))])
assert "pulse near" in str(fp.solve(dosed, test_pulses.GRID, fp.L1()).warnings)
curvature = ufl.div(ufl.grad(fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))))
curved = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=1, source=curvature)
assert "second derivative" in str(fp.solve(curved, [0.1], fp.L1()).warnings)
print("guarded")
"""


@pytest.mark.mpi
def test_the_guards_on_two_ranks():
    assert run("-c", PROGRAM, ranks=2).count("guarded") == 2
