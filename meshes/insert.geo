// An insert along z, 20 mm long and centred at the origin: a shank of radius 3 mm that runs
// smoothly into a round head of radius 5 mm, and ends in a half ball.
// Regenerate with:  gmsh meshes/insert.geo -0 -o meshes/insert.step
SetFactory("OpenCASCADE");

// The neck is an arc of radius 5 that touches both the shank and the head.
Point(1) = {0, 0, -10};
Point(2) = {3, 0, -7};
Point(3) = {3, 0, -1};
Point(4) = {4, 0, 2};
Point(5) = {0, 0, 10};
Point(6) = {0, 0, -7};
Point(7) = {8, 0, -1};
Point(8) = {0, 0, 5};
Circle(1) = {1, 6, 2};
Line(2) = {2, 3};
Circle(3) = {3, 7, 4};
Circle(4) = {4, 8, 5};
Line(5) = {5, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Extrude {{0, 0, 1}, {0, 0, 0}, 2 * Pi} {Surface{1};}
Recursive Delete {Surface{1}; Point{6:8};}
