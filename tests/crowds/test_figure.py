import pytest
from firedrake import Function, UnitSquareMesh
from geometries import p1

import fem_adjoint_fp as fp
from fem_adjoint_fp.crowds import figure


@pytest.mark.parametrize("exits", [2, [1, 2, 3, 4]])
def test_the_legend_is_beside_the_curves_and_inside_the_figure(exits, monkeypatch):
    drawn = []
    monkeypatch.setattr(figure, "save_figure", lambda path, picture, **_: drawn.append(picture))
    crowd = fp.Hughes(Function(p1(UnitSquareMesh(4, 4))).assign(0.5), exits=exits)
    recorder = fp.CrowdFigure(crowd)
    crowd.run(0.1, callback=recorder.record)
    recorder.save("unused.png")
    (picture,) = drawn
    curves = picture.axes[-1]
    legend = curves.get_legend().get_window_extent()
    assert curves.get_window_extent().x1 <= legend.x0 and legend.x1 <= picture.bbox.x1
