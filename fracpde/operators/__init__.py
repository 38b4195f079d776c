"""Operators N[u], as weak forms in UFL."""

from .. import backend as backend
