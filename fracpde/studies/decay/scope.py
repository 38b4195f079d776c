"""The problems that the decay theory covers."""

from ...errors import InputError
from ...model.problem import Problem
from ...timestepping.kernels import Kernel, require_low_order


def plain_kernel(problem: Problem, what: str) -> Kernel:
    """The problem's one kernel, if the theory applies to its time derivative."""
    (kernel, _), *others = problem.kernel_cells
    if others or problem.storage:
        raise InputError(f"{what} needs one alpha or kernel for the whole mesh, and no storage function")
    require_low_order(kernel, what, "the decay theory does not cover it")
    return kernel
