"""The command line, against the same problems written in Python."""

import json
import shutil

import numpy as np
import pytest
from support import MESHES, run

import fracpde as fp
from fracpde.cli.main import main

CASE = """[mesh]
shape = "interval"
cells = 8
[equation]
operator = "p-laplace"
p = 3
alpha = 0.7
initial = "sin(pi*x)"
[time]
end = 1
scheme = "l1"
step = 0.25
"""
OWN = """
import fracpde as fp, ufl
class Heat(fp.Operator):
    def __init__(self, k):
        self.k = k
    def form(self, u, v, context):
        return self.k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
class Root(fp.Kernel):
    def laplace(self, z):
        return z**-0.3
def euler(alpha, n):
    return [1, -1] + [0] * n
"""


def table(folder):
    return np.loadtxt(folder / "out/norms.csv", delimiter=",", skiprows=1).T


def execute(folder, text, *more):
    (folder / "own.py").write_text(OWN)
    (folder / "case.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return main(["run", str(folder / "case.toml"), "--output", str(folder / "out"), *more])


def expected(operator=None, times=(0.25, 0.5, 0.75, 1), scheme=None, kernel=None):
    initial = lambda x: np.sin(np.pi * x[0])
    problem = fp.Problem(
        fp.unit_interval(8), operator or fp.PLaplace(3), kernel=kernel or fp.Caputo(0.7), initial=initial
    )
    result = fp.solve(problem, times, scheme or fp.L1())
    return [result.times, result.norms[2]]


OPERATOR, GRID = '"p-laplace"\np = 3', 'scheme = "l1"\nstep = 0.25'


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "arguments"),
    [
        (OPERATOR, '"laplace"\ndiffusivity = "1 + x"', {"operator": fp.Laplace(lambda x: 1 + x[0])}),
        (OPERATOR, '"mean-curvature"', {"operator": fp.MeanCurvature()}),
        (OPERATOR, '"PorousMedium"\nm = 2', {"operator": fp.PorousMedium(2)}),
        (OPERATOR, '"doubly_nonlinear"\np = 3\nm = 2', {"operator": fp.DoublyNonlinear(3, 2)}),
        (OPERATOR, '"diffusion"\ncoefficient = "1/sqrt(1 + grad^2)"', {"operator": fp.MeanCurvature()}),
        (OPERATOR, '"own.py:Heat"\nparameters = {k = 2}', {"operator": fp.Laplace(2)}),
        (
            "[time]",
            '[[equation.plus]]\noperator = "absorption"\nrate = 2\nexponent = 0.5\n[time]',
            {"operator": fp.PLaplace(3) + fp.Absorption(2, 0.5)},
        ),
        ("[time]", '[kernel]\ntype = "tempered"\nrate = 2\n[time]', {"kernel": fp.Tempered(0.7, 2)}),
        ("", 'type = "multi-term"\nalphas = [0.2, 0.9]\nweights = [1, 3]', {"kernel": fp.MultiTerm({0.2: 1, 0.9: 3})}),
        ("", 'type = "distributed-order"\nweight = "alpha"', {"kernel": fp.DistributedOrder(lambda a: a)}),
        ("", 'type = "own.py:Root"', {}),
        (GRID, "rtol = 1e-3\ntimes = [0.5]", {"scheme": fp.Adaptive(1e-3), "times": [0.5, 1]}),
        ('"l1"', '"Grünwald-Letnikov"\nhistory = "full"', {"scheme": fp.GrunwaldLetnikov()}),
        ('"l1"', '"convolution"\nweights = "own.py:euler"', {"scheme": fp.Convolution([1, -1, 0, 0])}),
        ("step = 0.25", "steps = 5\nexponent = 2", {"times": fp.graded(1, 5, 2)}),
        ("step = 0.25", "steps = 5\nfirst = 0.01", {"times": fp.geometric(0.01, 1, 5)}),
        ("step = 0.25", 'step = 0.25\nstop = "t > 0.3 and L2 < 9"', {"times": [0.25, 0.5]}),
    ],
)
def test_operators_kernels_and_schemes(tmp_path, old, new, arguments):
    text = CASE.replace(old, new) if old else CASE.replace("alpha = 0.7", "") + f"[kernel]\n{new}"
    assert execute(tmp_path, text) == 0
    np.testing.assert_allclose(table(tmp_path), expected(**arguments), rtol=1e-8)


@pytest.mark.parametrize(
    "data",
    [
        CASE.encode("utf-8-sig"),
        CASE.encode("utf-16"),
        CASE.encode("utf-16-be"),
        CASE.replace("\n", "\r\n").encode("utf-16"),
        CASE.upper().encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    assert execute(tmp_path, data) == 0
    np.testing.assert_allclose(table(tmp_path), expected(), rtol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha", "alhpa", ["equation.alhpa", "did you mean 'alpha'"]),
        ("[time]", "[tmie]", ["tmie", "'time'"]),
        ("p-laplace", "p-lapalce", ["equation.operator", "'p-laplace'"]),
        ("0.7", "0,7", ["alpha", "0.7"]),
        ("0.7", '"0,7"', ["equation.alpha", "0.7"]),
        ("0.7", "true", ["equation.alpha", "number"]),
        ("0.7", "2.7", ["equation.alpha", "(0, 2]"]),
        ("p = 3", "p = 3\nP = 4", ["equation.p", "twice"]),
        ("p = 3", "p = 3\nm = 4", ["equation.m", "no meaning"]),
        ("p = 3", "p = 1", ["p must be greater than 1"]),
        ("step = 0.25", "times = [0,5, 1]", ["times", "decimal comma"]),
        ("step = 0.25", "step = 1e-12", ["time.step", "limit"]),
        ("cells = 8", "cells = 8.5", ["mesh.cells", "whole number"]),
        ("cells = 8", "cells = 10000000000", ["mesh.cells", "limit"]),
        ("sin(pi*x)", "0,5*x", ["equation.initial", "0.5"]),
        ("sin(pi*x)", "sinn(x)", ["equation.initial", "'sin'"]),
        ("sin(pi*x)", "x*t", ["equation.initial", "'t'"]),
        ("sin(pi*x)", "x.real", ["equation.initial", "allowed"]),
        ("sin(pi*x)", "open('a')", ["unknown function"]),
        ("sin(pi*x)", "9^9^9^9", ["equation.initial", "finite"]),
        ("sin(pi*x)", "1/x", ["initial", "infinite"]),
        pytest.param("sin(pi*x)", "(" * 60 + "x" + ")" * 60, ["limit"], id="brackets"),
        pytest.param("sin(pi*x)", "-" * 1900 + "x", ["limit"], id="signs"),
        pytest.param("sin(pi*x)", "x+" * 2000 + "x", ["limit"], id="length"),
        pytest.param("[time]", "#" * 300_000, ["limit"], id="size"),
        pytest.param("0.7", "[" * 5000, ["nested"], id="lists"),
        (OPERATOR, '"own.py:Haet"', ["'Heat'"]),
        ('shape = "interval"\ncells = 8', 'file = "none.msh"', ["none.msh", "does not exist"]),
    ],
)
def test_mistakes_name_the_key(tmp_path, capsys, old, new, words):
    assert execute(tmp_path, CASE.replace(old, new)) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message
    assert not (tmp_path / "out").exists()


def test_a_solver_failure_exits_with_1_and_keeps_the_rows(tmp_path, capsys):
    assert execute(tmp_path, CASE.replace("[time]", 'source = "sqrt(0.6 - t)"\n[time]')) == 1
    assert table(tmp_path)[0].tolist() == [0, 0.25, 0.5]
    assert "t = 0.5" in capsys.readouterr().err


SLAB = """
[mesh]
file = "a part.msh"
[equation]
operator = "laplace"
diffusivity = { Left = 1, "côté droit" = [[4, 0], [0, "1 + y"]] }
alpha = 1
initial = 0
degree = 2
[[boundary]]
type = "neumann"
on = "INLET"
flux = 2
[[boundary]]
type = "robin"
where = "near(x, 2)"
coefficient = 4
ambient = "1 - exp(-t)"
[time]
end = 50
[[record]]
type = "point"
x = [0, 0.5]
[[record]]
type = "outflow"
on = 12
[[record]]
type = "mass"
[petsc]
pc_type = "lu"
"""


@pytest.mark.mpi
def test_a_case_with_a_mesh_resumes_under_mpirun(tmp_path):
    shutil.copy(MESHES / "triangle-2-v4-text.msh", tmp_path / "a part.msh")
    assert execute(tmp_path, SLAB.replace("end = 50", "end = 1")) == 0
    assert execute(tmp_path, SLAB) == 2
    command = ("-m", "fracpde", "run", tmp_path / "case.toml", "--output", tmp_path / "out")
    assert run(*command, "--resume", ranks=2).count("Reached t = 50") == 1
    np.testing.assert_allclose(table(tmp_path)[2:, -1], [4, 2, 3 + 1.75], rtol=1e-5)  # the steady state
    assert 1 in table(tmp_path)[0]
    assert "Traceback" not in run(*command, ranks=2, status=2)


@pytest.mark.mpi
def test_init_writes_a_case_that_runs(tmp_path):
    run("-m", "fracpde", "init", cwd=tmp_path, ranks=2)
    assert "exists" in run("-m", "fracpde", "init", cwd=tmp_path, status=2)
    assert main(["run", str(tmp_path / "case.toml"), "--output", str(tmp_path / "out")]) == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["observed_decay_rate"] == pytest.approx(
        0.35, rel=0.01
    )


def test_version(capsys):
    assert main(["--version"]) == 0
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()} >= {"fracpde", "DOLFINx", "PETSc", "MPI"}
