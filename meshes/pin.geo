// A pin along z, 1 long and centred at the origin: a round shank under a wider head.
// Regenerate with:  gmsh -3 -format msh41 meshes/pin.geo -o meshes/pin.msh
SetFactory("OpenCASCADE");

Cylinder(1) = {0, 0, -0.5, 0, 0, 0.8, 0.15};
Cylinder(2) = {0, 0, 0.3, 0, 0, 0.2, 0.28};
// The two volumes share the nodes on their interface.
BooleanFragments{Volume{1, 2}; Delete;}{}

Physical Volume("shank", 1) = {1};
Physical Volume("head", 2) = {2};

Mesh.MeshSizeMin = 0.07;
Mesh.MeshSizeMax = 0.07;
