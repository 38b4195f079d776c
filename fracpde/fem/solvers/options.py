"""PETSc's options for a run have defaults that follow the problem, and the user's own override them."""

import itertools
import re
import sys
import warnings
from collections.abc import Mapping

from petsc4py import PETSc

from ...errors import InputError
from ...machine import split_arguments

DIRECT_LIMIT = {1: 10**9, 2: 100_000, 3: 4_000}  # by dimension: the most unknowns that are factored by default
_HARD_ALLOWANCE = 5  # times that many, where multigrid is no alternative
_PARALLEL_FACTORS = 20_000  # unknowns; below this, each rank is quicker factoring the whole matrix itself
MULTIGRID_RTOL = 1e-3
HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
# Sparse coarse levels, which halve the time. The smoother stays symmetric: with a one-sided one, CG failed at degree 2.
_BOOMERAMG: dict[str, object] = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1, "no_CF": True}
_BOOMERAMG["strong_threshold"] = 0.6  # up to 0.5, a flat hexahedron's diagonals count as strong links, and CG crawls
_SOLVER_OPTION = re.compile(r"(snes|ksp|pc|mg|sub|redundant|mat|npc)_\w+")
type Settings = Mapping[str, object]
_runs = itertools.count()


def new_prefix() -> str:
    return f"fracpde{next(_runs)}_"


def user_options(given: Settings | None) -> dict[str, object]:
    """Return `petsc_options`, overridden by PETSC_OPTIONS and the command line."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'petsc_options must be a dictionary, such as {{"pc_type": "lu"}}, not {given!r}')
    options = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
    database = PETSc.Options()
    options |= {key: database.getString(key) or None for key in database.getAll() if _SOLVER_OPTION.fullmatch(key)}
    # PETSc has not seen the command line if DOLFINx was imported before fracpde.
    for word, following in itertools.pairwise([*split_arguments(sys.argv[1:])[1], "-end"]):
        if word.startswith("-") and _SOLVER_OPTION.fullmatch(word[1:]):
            options[word[1:]] = None if re.match("--?[a-zA-Z]", following) else following
    return options


def direct(symmetric: bool, ranks: int, unknowns: int, kind: str | None = None) -> dict[str, object]:
    """Choose a sparse factorisation. PETSc's own has the quickest solves, but is serial and slow to factor."""
    factor: dict[str, object] = {"pc_type": kind or ("cholesky" if symmetric else "lu")}
    factor |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
    packages = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    if ranks > 1 and packages and (kind or unknowns > _PARALLEL_FACTORS):
        factor = {"pc_type": factor["pc_type"], "pc_factor_mat_solver_type": packages[0]}
    elif ranks > 1:
        factor = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in factor.items()}
    return {"ksp_type": "preonly"} | factor


def multigrid() -> dict[str, object]:
    """Return the preconditioner for a large scalar diffusion."""
    if not HAS_HYPRE:
        return {"pc_type": "gamg"}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{key}": value for key, value in _BOOMERAMG.items()}


def linear_defaults(user: Settings, symmetric: bool, hard: bool, dim: int, ranks: int, size: int) -> dict[str, object]:
    """Return the linear solver. If the user names a preconditioner, the rest is chosen to suit it.

    A `hard` system is one that multigrid for a scalar diffusion is likely to fail on.
    """
    chosen = user.get("pc_type")
    if chosen in ("lu", "cholesky") or (chosen is None and "pc_factor_mat_solver_type" in user):
        return direct(symmetric, ranks, size, chosen or "lu")
    if chosen is None and size <= DIRECT_LIMIT[dim] * (_HARD_ALLOWANCE if hard else 1):
        return direct(symmetric, ranks, size, "lu" if hard and dim == 3 else None)
    krylov: dict[str, object] = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-8}
    if chosen is not None:
        return krylov
    if hard:
        return krylov | {"pc_type": "bjacobi", "ksp_gmres_restart": 100, "ksp_max_it": 2000}
    # Multigrid reduces the error as it does the residual, so the nonlinear iteration can do with rough solves.
    krylov |= {"ksp_rtol": MULTIGRID_RTOL, "ksp_max_it": 200}
    if not HAS_HYPRE and dim == 2 and symmetric and "ksp_type" not in user:
        # Here the solve outweighs the assembly. Corrections resemble earlier ones, so start from their span.
        krylov |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,20", "mg_levels_ksp_max_it": 1}
        krylov["ksp_rtol"] = 1e-2
    return krylov | multigrid()


class Options:
    """It keeps one run's options in PETSc's database, where preconditioners read some of them late."""

    def __init__(self, prefix: str, user: Settings) -> None:
        self._database, self._user, self._keys = PETSc.Options(prefix), user, set[str]()

    def apply(self, solver: PETSc.SNES | PETSc.KSP, defaults: Settings) -> None:
        self.clear()
        for key, value in {**defaults, **self._user}.items():
            self._database[key] = value
            self._keys.add(key)
        try:
            solver.setFromOptions()
        except PETSc.Error as error:
            self.clear()
            raise self.refusal(error) from None

    def refusal(self, error: Exception) -> InputError:
        detail = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        return InputError(f"PETSc refused petsc_options {dict(self._user)}: {detail}")

    def warn_unused(self) -> None:
        used = getattr(PETSc.Options(), "used", None)  # it ignores a prefix, and an older PETSc lacks it
        if unused := [key for key in self._user if used and not used(self._database.prefix + key)]:
            warnings.warn(f"PETSc did not use these options; check their spelling: {', '.join(unused)}", stacklevel=2)

    def clear(self) -> None:
        while self._keys:
            del self._database[self._keys.pop()]
