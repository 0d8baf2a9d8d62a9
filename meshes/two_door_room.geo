// The room [0, 3] x [0, 1.5] with four round columns, a narrow door at {0} x [0.9, 1.2]
// and a wide one at {3} x [0.3, 0.8].
// Mesh it with: gmsh -2 two_door_room.geo [-setnumber h 0.02]
DefineConstant[h = 0.04];
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;

Point(1) = {0, 0, 0};
Point(2) = {3, 0, 0};
Point(3) = {3, 0.3, 0};
Point(4) = {3, 0.8, 0};
Point(5) = {3, 1.5, 0};
Point(6) = {0, 1.5, 0};
Point(7) = {0, 1.2, 0};
Point(8) = {0, 0.9, 0};
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor
Curve Loop(1) = {1:8};

radius = 0.12;
x[] = {0.8, 0.8, 2.2, 2.2};
y[] = {0.45, 1.05, 0.45, 1.05};
columns[] = {};
For c In {0:3}
  centre = 10 * (c + 1);
  Point(centre) = {x[c], y[c], 0};
  For k In {1:4}
    Point(centre + k) = {x[c] + radius * Cos(k * Pi / 2), y[c] + radius * Sin(k * Pi / 2), 0};
  EndFor
  For k In {1:4}
    Circle(centre + k) = {centre + k, centre, centre + k % 4 + 1};
    columns[] += centre + k;
  EndFor
  Curve Loop(c + 2) = {centre + 1:centre + 4};
EndFor
Plane Surface(1) = {1:5};

Physical Curve("left_door", 1) = {7};
Physical Curve("right_door", 2) = {3};
Physical Curve("wall", 3) = {1, 2, 4, 5, 6, 8, columns[]};
Physical Surface("room", 4) = {1};
