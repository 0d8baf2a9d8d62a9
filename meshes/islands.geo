// A strait with three round islands.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.03;
Rectangle(1) = {-2, -1, 0, 4, 2};
Disk(2) = {-0.6, 0.15, 0, 0.35};
Disk(3) = {0.45, -0.4, 0, 0.28};
Disk(4) = {0.8, 0.5, 0, 0.2};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2:4}; Delete;};
Physical Curve("shore") = Abs(Boundary{Surface{5};});
Physical Surface("sea") = {5};
