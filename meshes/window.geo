// The unit disc, with a window of the half-angle 0.1.
Point(1) = {0, 0, 0}; Point(2) = {Cos(0.1), -Sin(0.1), 0}; Point(3) = {Cos(0.1), Sin(0.1), 0};
Point(4) = {-0.5, Sqrt(0.75), 0}; Point(5) = {-0.5, -Sqrt(0.75), 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("window") = {1}; Physical Curve("wall") = {2:4}; Physical Surface("disc") = {1};
