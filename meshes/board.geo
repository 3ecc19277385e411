// A board of 30 x 20 x 1.6 mm, whose upper face is centred at the origin.
// Regenerate with:  gmsh meshes/board.geo -0 -o meshes/board.step
SetFactory("OpenCASCADE");

Box(1) = {-15, -10, -1.6, 30, 20, 1.6};
