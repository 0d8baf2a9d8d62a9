// The room [0, 3] x [0, 1] with a door at [2.25, 3] x {1}.
// Mesh it with: gmsh -2 hughes_room.geo [-setnumber h 0.01]
DefineConstant[h = 0.02];
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;

Point(1) = {0, 0, 0};
Point(2) = {3, 0, 0};
Point(3) = {3, 1, 0};
Point(4) = {2.25, 1, 0};
Point(5) = {0, 1, 0};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 1};

Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Curve("exit", 1) = {3};
Physical Curve("wall", 2) = {1, 2, 4, 5};
Physical Surface("room", 3) = {1};
