"""What the releases promised: their signatures, and what they stored."""

import inspect
import json
import shutil
from operator import attrgetter

import numpy as np
import pytest
from released import CORRECTED, FOLDERS, RUNS
from support import ROOT

import fracpde as fp


@pytest.mark.parametrize("line", (ROOT / "tests/released-signatures.txt").read_text().splitlines())
def test_a_released_call_still_means_the_same(line):
    name, _, listed = line.removesuffix(")").partition("(")
    found = attrgetter(name)(fp)
    now, positional, known = inspect.signature(found).parameters if listed else {}, True, set()
    for place, entry in enumerate(listed.split("; ") if listed else ()):
        if entry == "*":
            positional = False
            continue
        key, _, default = entry.partition("=")
        known.add(key)
        assert not positional or (list(now)[place] == key and now[key].kind == inspect.Parameter.POSITIONAL_OR_KEYWORD)
        assert default in ("", "COMM_WORLD", repr(now[key].default))
    assert all(new.default is not new.empty for key, new in now.items() if key not in known)


def test_released_attributes_and_reprs():
    problem = fp.Problem(fp.unit_interval(2), fp.PLaplace(3, 2) + fp.Absorption(1, 2), alpha=0.5, initial=1)
    assert all(
        hasattr(problem, name)
        for name in ("function_space", "initial", "mesh", "operator", "kernel", "boundary", "source")
    )
    named = [
        problem.operator,
        problem.kernel,
        fp.Adaptive(),
        fp.L1(),
        fp.Diffusion(lambda u, g: 1),
        fp.MultiTerm({0.5: 1}),
        fp.Advection(1) + fp.Reaction(abs) + fp.Filtration(abs) + fp.PorousMedium(2) + fp.MeanCurvature(),
        fp.Adaptive(1e-3, 1e-9),
        fp.VariableOrder(abs),
    ]
    assert list(map(repr, named)) == [
        "PLaplace(p=3.0) + Absorption(rate=1.0, exponent=2.0)",
        "Caputo(alpha=0.5)",
        "Adaptive(rtol=1e-06)",
        "L1(history='compressed')",
        "Diffusion()",
        "MultiTerm(terms={0.5: 1.0})",
        "Advection() + Reaction() + Filtration() + PorousMedium(m=2.0) + MeanCurvature()",
        "Adaptive(rtol=0.001, atol=1e-09)",
        "VariableOrder",
    ]


def resumed(name, folder, version=1, **changes):
    problem, scheme, _, times, record = RUNS[version][name]
    arguments = {"record": record(), "checkpoint": folder / "checkpoint", "output": folder} | changes
    return fp.solve(problem(), times, scheme, resume=True, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), [(version, name) for version, runs in RUNS.items() for name in runs])
def test_a_stored_run_resumes(tmp_path, version, name):
    problem, scheme, _, times, record = RUNS[version][name]
    folder = shutil.copytree(FOLDERS[version] / name, tmp_path / name)
    assert json.loads((folder / "checkpoint/checkpoint.json").read_text())["format_version"] == version
    found, whole = resumed(name, folder, version), fp.solve(problem(), times, scheme, record=record())
    for column, values in whole.columns().items():
        assert found.columns()[column][-1] == pytest.approx(values[-1], rel=1e-8 if np.ndim(times) else 1e-2)
    assert json.loads((folder / "checkpoint/checkpoint.json").read_text())["format_version"] == 2
    assert resumed(name, folder, version).stats.steps == found.stats.steps
    np.testing.assert_array_equal(np.loadtxt(folder / "norms.csv", delimiter=",", skiprows=1)[:, 0], found.times)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_run_whose_equation_was_corrected_resumes(tmp_path, name):
    problem, scheme, _, times, _ = CORRECTED[name]
    folder = shutil.copytree(FOLDERS[2] / name / "checkpoint", tmp_path / name)
    found = fp.solve(problem(), times, scheme, checkpoint=folder, resume=True)
    assert found.norms[2] == pytest.approx(fp.solve(problem(), times, scheme).norms[2], rel=1e-2)


def test_fields_of_format_1_outlive_their_index(tmp_path):
    folder = shutil.copytree(FOLDERS[1] / "layered", tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.glob("fields/*")}
    (folder / "fields.pvd").unlink()
    with pytest.warns(fp.AccuracyWarning, match="2 earlier file"):
        resumed("layered", folder)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_format_1_tells_another_record(tmp_path):
    with pytest.raises(fp.InputError, match="another record under the name 'u'"):
        resumed("quadratic", shutil.copytree(FOLDERS[1] / "quadratic", tmp_path / "run"), record={"u": fp.Mass()})
