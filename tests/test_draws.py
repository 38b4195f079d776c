"""A seeded sample of the sweep in draws.py."""

import drawn_studies
import draws
import pytest
from support import ROOT, run


@pytest.mark.parametrize("seed", range(100, 110))
def test_a_drawn_problem_on_an_interval(seed):
    try:
        draws.check(seed, dims=(1,))
    except draws.Warned as warning:
        pytest.skip(str(warning))


@pytest.mark.parametrize("seed", range(20))
def test_a_drawn_ode(seed):
    draws.check_ode(seed)


@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_linear_problem(seed):
    draws.check_linear(seed)


@pytest.mark.parametrize("check", [drawn_studies.check_converge, drawn_studies.check_fit])
@pytest.mark.parametrize("seed", range(2))
def test_a_drawn_study(check, seed):
    check(seed)


def test_drawn_problems_on_two_ranks():
    printed = run(ROOT / "tests/draws.py", "--shared", "--one-dimension", "--first", 100, "--count", 3, ranks=2)
    assert "3 draws: 0 failed, 0 gave up" in printed
