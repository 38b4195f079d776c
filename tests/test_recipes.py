"""The recipes in docs/contributing.md work as they are written. Those for terms are in tests/fem."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import relaxation, sine, sine_eigenvalue

import fracpde as fp
from fracpde.backend.reductions import largest
from fracpde.fem.discretisation import ElementDiscretisation
from fracpde.integrators import Reader, Recordable
from fracpde.timestepping.fixed.histories import Rule
from fracpde.timestepping.fixed.schemes import FixedGridScheme


def one_mode(alpha):
    return fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=alpha, initial=lambda x: sine(x, 1))


class Peak(Recordable):
    field = None


@pytest.mark.parametrize("saved", [False, True])
def test_a_record_that_is_not_linear_works_on_the_fast_path(monkeypatch, tmp_path, saved):
    def reader(spatial, record):
        return Reader(lambda t, solved: largest(spatial.comm, solved.state), np.ones(spatial.states.size), linear=False)

    monkeypatch.setattr(ElementDiscretisation, "record_reader", reader)
    result = fp.solve(one_mode(0.6), 1, record={"peak": Peak()}, checkpoint=tmp_path if saved else None)
    assert result.records["peak"][-1] == pytest.approx(relaxation(0.6, sine_eigenvalue(8), 1), rel=1e-5)


class EulerRule(Rule):
    def __init__(self, times):
        self.times, self.step = times, None

    def weights(self, n, k):
        return (n == k) / self.gap(k, k - 1)


@dataclass(frozen=True)
class Euler(FixedGridScheme):
    def rule(self, memory, times):
        return EulerRule(times)


def test_a_scheme_needs_only_its_rule(tmp_path):
    times = fp.uniform(1, 0.1)
    fp.solve(one_mode(1), times[:5], Euler(), checkpoint=tmp_path)
    final = fp.solve(one_mode(1), times, Euler(), checkpoint=tmp_path, resume=True).final
    assert final.x.array.max() == pytest.approx((1 + 0.1 * sine_eigenvalue(8)) ** -10, rel=1e-7)
