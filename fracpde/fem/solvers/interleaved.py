"""LU solves for a coupled system are several times quicker with the fields of each node side by side."""

import numpy as np
from petsc4py import PETSc

from ...backend.types import Vec
from ...notices import log
from ..base.matrices import SAME

_ACCURATE = 1e-6  # the error of a trial solve, up to which the blocks are trusted


class InterleavedLU:
    """This is a preconditioner in PETSc's Python interface, on one rank, for so many fields with the same nodes.

    It inverts the block of each node, which is unstable beside a fast reversible reaction. Once a trial solve shows
    that, it factors entry by entry.
    """

    def __init__(self, fields: int) -> None:
        self._fields, self._by_blocks = fields, True
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._matrix: PETSc.Mat | None = None
        self._in, self._out = PETSc.Vec(), PETSc.Vec()  # `setUp` sizes them

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        places = np.arange(matrix.getSize()[0], dtype=PETSc.IntType).reshape(self._fields, -1).T.ravel()
        order = PETSc.IS().createGeneral(places, PETSc.COMM_SELF)
        permuted = matrix.permute(order, order)
        permuted.setBlockSize(self._fields)
        self._factor(permuted)
        if self._by_blocks and not self._is_accurate(permuted):
            log.info("the blocks of the LU factors are ill-conditioned, so they are given up")
            self._by_blocks, self._matrix, self._factors = False, None, PETSc.PC().create(PETSc.COMM_SELF)
            self._factor(permuted)
        pc.setFailedReason(self._factors.getFailedReason())

    def _factor(self, permuted: PETSc.Mat) -> None:
        kind = "baij" if self._by_blocks else "aij"
        if self._matrix is None:
            self._matrix = permuted.convert(kind, PETSc.Mat())
            self._in, self._out = self._matrix.createVecs()
            self._factors.setType("lu")
            self._factors.setFactorOrdering("nd")
        elif self._by_blocks:  # with the same pattern, the ordering and the symbolic factors are kept
            permuted.convert(kind, self._matrix)
        else:
            permuted.copy(self._matrix, SAME)
        self._factors.setOperators(self._matrix)
        self._factors.setUp()

    def _is_accurate(self, matrix: PETSc.Mat) -> bool:
        if self._factors.getFailedReason():
            return False
        self._out.array_w[:] = wanted = np.random.default_rng(0).uniform(0.5, 1.5, self._out.size)
        matrix.mult(self._out, self._in)
        self._factors.apply(self._in, self._out)
        return bool(np.abs(self._out.array_r - wanted).max() < _ACCURATE)

    def apply(self, pc: PETSc.PC, right: Vec, solution: Vec) -> None:
        self._in.array_w[:] = right.array_r.reshape(self._fields, -1).T.ravel()
        self._factors.apply(self._in, self._out)
        solution.array_w[:] = self._out.array_r.reshape(-1, self._fields).T.ravel()
