"""A seeded sample of the sweep in draws.py."""

import drawn_studies
import drawn_terms
import draws
import pytest
from drawn_models import Model
from support import ROOT, run


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(103, 106))
def test_a_drawn_problem_on_an_interval(seed):
    """None of these has a reason to warn, so a warning fails it too."""
    draws.check(seed, dims=(1,))


def test_a_sealed_body_that_loses_its_stiffness():
    """The Jacobian from before still gets the mean right, which a probe must not take for a fit."""
    (field,) = Model(1762).fields
    assert (field.diffusion, field.contrast, field.conditions) == ("jump in t", 1e12, [])
    draws.check(1762)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(20), 1889])  # in the last, the units make a large component's row the pivot
def test_a_drawn_ode(seed):
    draws.check_ode(seed)


@pytest.mark.parametrize("seed", range(10))
def test_a_drawn_linear_ode(seed):
    draws.check_linear_ode(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_linear_problem(seed):
    draws.check_linear(seed)


@pytest.mark.slow
@pytest.mark.parametrize("check", [drawn_studies.check_converge, drawn_studies.check_fit])
@pytest.mark.parametrize("seed", range(2))
def test_a_drawn_study(check, seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("check", drawn_terms.CHECKS)
@pytest.mark.parametrize("seed", range(8))
def test_drawn_terms(check, seed):
    check(seed)


@pytest.mark.mpi
@pytest.mark.parametrize("check", [check.__name__ for check in drawn_terms.CHECKS])
def test_drawn_terms_on_two_ranks(check):
    run("-c", f"from drawn_terms import *\nfor seed in range(8): {check}(seed, MPI.COMM_WORLD)", ranks=2)


@pytest.mark.mpi
def test_drawn_problems_on_two_ranks():
    printed = run(ROOT / "tests/draws.py", "--shared", "--one-dimension", "--first", 100, "--count", 3, ranks=2)
    assert "3 draws: 0 failed, 0 gave up, 0 warned" in printed
