"""Mesh files, from bytes to a distributed mesh with named parts."""

from ... import backend as backend
