"""Writes the meshes in this folder with Gmsh (pip install gmsh), which the tests themselves do not need.

Each is the box [0, 2] × [0, 1] (× [0, 1]), with the regions "left" (x < 1) and "côté droit", the region "all",
and the boundaries "inlet" (x = 0), "outlet" (x = 2) and "ends" (both). disc.msh is the unit disc with no groups.
"""

from pathlib import Path

import gmsh

HERE = Path(__file__).parent


def box(dim, boxes, coarse=False):
    gmsh.clear()
    shapes, model = gmsh.model.occ, gmsh.model
    halves = [
        (dim, shapes.addRectangle(x, 0, 0, 1, 1) if dim == 2 else shapes.addBox(x, 0, 0, 1, 1, 1)) for x in (0, 1)
    ]
    shapes.fragment(halves[:1], halves[1:])
    shapes.synchronize()
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, 3 if dim == 2 else 2 + boxes)
    if coarse:
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 2)
        for _, surface in model.getEntities(2):
            model.mesh.setTransfiniteSurface(surface)
            if boxes:
                model.mesh.setRecombine(2, surface)
        for _, volume in model.getEntities(3):
            model.mesh.setTransfiniteVolume(volume)
    elif boxes:
        model.mesh.setTransfiniteAutomatic(recombine=True)

    def between(dim, low, high):
        return [tag for _, tag in model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, dim)]

    for tag, (name, low, high) in enumerate([("left", 0, 1), ("côté droit", 1, 2), ("all", 0, 2)], 1):
        model.addPhysicalGroup(dim, between(dim, low, high), tag, name)
    for tag, (name, places) in enumerate([("inlet", [0]), ("outlet", [2]), ("ends", [0, 2]), ("seam", [1])], 11):
        model.addPhysicalGroup(dim - 1, [side for x in places for side in between(dim - 1, x, x)], tag, name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 9 if coarse else 1)
    model.mesh.generate(dim)


def write(name, version, binary):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(HERE / f"{name}.msh"))


gmsh.initialize(["", "-v", "1"])
for shape, dim, boxes in [("triangle", 2, 0), ("quadrilateral", 2, 1), ("tetrahedron", 3, 0), ("hexahedron", 3, 1)]:
    box(dim, boxes)
    for order in (1, 2):
        gmsh.model.mesh.setOrder(order)
        formats = [(2.2, order - 1), (4.1, 2 - order)] + [(2.2, 2 - order), (4.1, order - 1)] * (shape == "triangle")
        for version, binary in formats:
            write(f"{shape}-{order}-v{int(version)}-{'binary' if binary else 'text'}", version, binary)
    box(dim, boxes, coarse=True)
    gmsh.model.mesh.setOrder(3)
    write(f"{shape}-3", 4.1, 1)
box(2, 0, coarse=True)
gmsh.model.mesh.setOrder(2)
gmsh.write(str(HERE / "triangle-2.med"))
gmsh.clear()
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
gmsh.option.setNumber("Mesh.SaveParametric", 1)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(2)
write("disc", 4.1, 0)
