"""LU solves for a coupled system are several times quicker with the fields of each node side by side."""

import numpy as np
from petsc4py import PETSc

from ...backend.types import Vec


class InterleavedLU:
    """This is a preconditioner in PETSc's Python interface, on one rank, for so many fields with the same nodes."""

    def __init__(self, fields: int) -> None:
        self._fields = fields
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setType("lu")
        self._factors.setFactorOrdering("nd")
        self._blocks: PETSc.Mat | None = None
        self._in, self._out = PETSc.Vec(), PETSc.Vec()  # `setUp` sizes them

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        places = np.arange(matrix.getSize()[0], dtype=PETSc.IntType).reshape(self._fields, -1).T.ravel()
        order = PETSc.IS().createGeneral(places, PETSc.COMM_SELF)
        permuted = matrix.permute(order, order)
        permuted.setBlockSize(self._fields)
        if self._blocks is None:
            self._blocks = permuted.convert("baij")
            self._in, self._out = self._blocks.createVecs()
        else:  # with the same pattern, the ordering and the symbolic factors are kept
            permuted.convert("baij", self._blocks)
        self._factors.setOperators(self._blocks)
        self._factors.setUp()
        pc.setFailedReason(self._factors.getFailedReason())

    def apply(self, pc: PETSc.PC, right: Vec, solution: Vec) -> None:
        self._in.array_w[:] = right.array_r.reshape(self._fields, -1).T.ravel()
        self._factors.apply(self._in, self._out)
        solution.array_w[:] = self._out.array_r.reshape(-1, self._fields).T.ravel()
