// A unit cube in hexahedra, pyramids and tetrahedra. The files beside this one are from `gmsh -3 block.geo`, with
// -format msh22, msh40 or msh41, and as their names say with -bin, -save_parametric, -part 2 or -part_split.
Point(1) = {0, 0, 0, 2}; Point(2) = {1, 0, 0, 2}; Point(3) = {1, 1, 0, 2}; Point(4) = {0, 1, 0, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 3; Transfinite Curve{2, 4} = 2; Transfinite Surface{1}; Recombine Surface{1};
low[] = Extrude{0, 0, 0.5}{Surface{1}; Layers{1}; Recombine;};
high[] = Extrude{0, 0, 0.5}{Surface{low[0]};};
Physical Volume("low", 1) = {low[1]}; Physical Volume("high", 2) = {high[1]}; Physical Volume("all", 3) = {low[1], high[1]};
Physical Surface("bottom", 1) = {1}; Physical Surface("top", 2) = {high[0]};
