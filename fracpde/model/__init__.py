"""What a user states: problems, meshes, boundaries, materials, data and records."""

from .. import backend as backend
