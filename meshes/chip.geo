// A chip of 10 x 10 x 1 mm, whose lower face is centred at the origin.
// Regenerate with:  gmsh meshes/chip.geo -0 -o meshes/chip.step
SetFactory("OpenCASCADE");

Box(1) = {-5, -5, 0, 10, 10, 1};
