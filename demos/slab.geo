// A slab of sand under a layer of clay, with three drains. Mesh it with: gmsh -2 slab.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 0.6};
Rectangle(2) = {0, 0.6, 0, 3, 0.4};
For i In {0:2}
  Disk(3 + i) = {0.6 + 0.9 * i, 0.28, 0, 0.12};
EndFor
BooleanDifference(6) = {Surface{1}; Delete;}{Surface{3:5}; Delete;};
BooleanFragments{Surface{6, 2}; Delete;}{}

Physical Surface("sand") = Surface In BoundingBox{-1, -1, -1, 4, 0.61, 1};
Physical Surface("clay") = Surface In BoundingBox{-1, 0.59, -1, 4, 2, 1};
Physical Curve("drains") = Curve In BoundingBox{0.1, 0.1, -1, 2.9, 0.5, 1};
Physical Curve("top") = Curve In BoundingBox{-1, 0.99, -1, 4, 1.01, 1};

Mesh.MeshSizeMax = 0.06;
Mesh.MeshSizeFromCurvature = 24;
