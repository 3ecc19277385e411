// A steel link, 1 wide and 0.4 high, with two bolt holes and a copper bush around a third hole.
// Regenerate with:  gmsh -2 -format msh41 meshes/bracket.geo -o meshes/bracket.msh
SetFactory("OpenCASCADE");

Rectangle(1) = {-0.5, -0.2, 0, 1, 0.4, 0.12};
Disk(2) = {-0.34, 0, 0, 0.07};
Disk(3) = {0.34, 0, 0, 0.07};
Disk(4) = {0, 0, 0, 0.14};
Disk(5) = {0, 0, 0, 0.06};
BooleanDifference(6) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
BooleanDifference(7) = {Surface{6}; Delete;}{Surface{4};};
BooleanDifference(8) = {Surface{4}; Delete;}{Surface{5}; Delete;};
// The two materials share the nodes on their interface.
BooleanFragments{Surface{7, 8}; Delete;}{}

Physical Surface("steel", 1) = {7};
Physical Surface("copper", 2) = {8};

Mesh.MeshSizeMin = 0.025;
Mesh.MeshSizeMax = 0.025;
