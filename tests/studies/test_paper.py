"""The tables of Wang and Stynes, against the reference columns that demos/paper/README.md explains."""

import itertools

import pytest
from support import paper_table, sine

import fracpde as fp


def grouped(name, *keys):
    rows = itertools.groupby(paper_table(name), lambda row: "-".join(str(row[key]) for key in keys))
    return [pytest.param(list(group), id=label) for label, group in rows]


def paper_problem(case):
    operator = fp.PLaplace(case["p"]) if case["operator"] == "p-laplace" else fp.MeanCurvature()
    return fp.Problem(fp.unit_square(24), operator, alpha=case["alpha"], initial=lambda x: case["amplitude"] * sine(x))


@pytest.mark.parametrize("rows", grouped("ode_table.csv", "alpha", "gamma"))
def test_ode_table(rows):
    problem = fp.PowerDecay(alpha=rows[0]["alpha"], gamma=rows[0]["gamma"], rate=2, initial=5)
    result = fp.solve(problem, fp.uniform(50, 0.1), fp.GrunwaldLetnikov())
    for row in rows:
        assert result.values[round(10 * row["t"])] == pytest.approx(row["y"], rel=1e-8, abs=0)
        index = fp.decay_index(result.times, result.values, row["t"], lags=[10])
        assert index == pytest.approx(row["q_as_defined"], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rows", grouped("pde_tables.csv", "operator", "p", "alpha"))
def test_pde_tables(rows):
    result = fp.solve(paper_problem(rows[0]), fp.uniform(20, 1 / 150), fp.GrunwaldLetnikov())
    for row in rows:
        assert result.norms[2][round(150 * row["t"])] == pytest.approx(row["l2_norm_textbook"], rel=1e-7, abs=0)
        assert fp.decay_index(result.times, result.norms[2], row["t"]) == pytest.approx(row["q_textbook"], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rows", grouped("pde_tables.csv", "operator", "p", "alpha"))
def test_rate_reaches_its_limit(rows):
    problem = paper_problem(rows[0])
    rate = rows[0]["alpha"] / (rows[0]["p"] - 1 if rows[0]["operator"] == "p-laplace" else 1)
    assert problem.predicted_decay_rate == pytest.approx(rate)
    result = fp.solve(problem, 1e12)
    if rate >= 0.2:
        assert result.decay_rate() == pytest.approx(rate, rel=0.01)
    if rows[0]["p"] == 3:
        assert result.stats.solves <= 1300


@pytest.mark.parametrize("m", [0.5, 2, 4])
def test_porous_medium_rate(m):
    problem = fp.Problem(fp.unit_square(16), fp.PorousMedium(m), alpha=0.9, initial=sine)
    assert fp.solve(problem, 1e12).decay_rate() == pytest.approx(0.9 / m, rel=0.01)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.7, 0.9])
def test_adaptive_cost(alpha):
    problem = fp.Problem(fp.unit_square(24), fp.PLaplace(3), alpha=alpha, initial=sine)
    for end, most in ((20, 700), (1e12, 1300)):
        stats = fp.solve(problem, end, fp.Adaptive(1e-6)).stats
        assert stats.steps <= stats.solves <= most
        assert stats.history_vectors <= 200
