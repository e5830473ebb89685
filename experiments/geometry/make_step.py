"""Write the STEP files of the guide and of the tests: `python -m experiments.geometry.make_step`.

It needs `pip install cadquery-ocp-novtk`, since the [cad] extra only reads such files.
"""

import math
from pathlib import Path
from typing import Any

from OCP.BRep import BRep_Builder
from OCP.BRepAdaptor import BRepAdaptor_Curve
from OCP.BRepAlgoAPI import BRepAlgoAPI_Cut
from OCP.BRepBuilderAPI import BRepBuilderAPI_MakeFace, BRepBuilderAPI_NurbsConvert
from OCP.BRepFilletAPI import BRepFilletAPI_MakeFillet
from OCP.BRepPrimAPI import (
    BRepPrimAPI_MakeBox,
    BRepPrimAPI_MakeCone,
    BRepPrimAPI_MakeCylinder,
    BRepPrimAPI_MakeSphere,
    BRepPrimAPI_MakeTorus,
)
from OCP.gp import gp_Ax1, gp_Ax2, gp_Dir, gp_Pln, gp_Pnt, gp_Trsf, gp_Vec
from OCP.Interface import Interface_Static
from OCP.ShapeUpgrade import ShapeUpgrade_ShapeDivideClosed
from OCP.STEPControl import STEPControl_AsIs, STEPControl_Writer
from OCP.TopAbs import TopAbs_EDGE
from OCP.TopExp import TopExp_Explorer
from OCP.TopLoc import TopLoc_Location
from OCP.TopoDS import TopoDS, TopoDS_Compound

HERE = Path(__file__).parent
TESTS = HERE.parents[1] / "tests" / "io" / "step"
INCH, METRE = 25.4, 1000.0


def at(x: float, y: float, z: float) -> Any:
    return gp_Ax2(gp_Pnt(x, y, z), gp_Dir(0, 0, 1))


def cut(shape: Any, *tools: Any) -> Any:
    for tool in tools:
        shape = BRepAlgoAPI_Cut(shape, tool).Shape()
    return shape


def in_halves(shape: Any) -> Any:
    """With each closed face split in two, as most CAD programs export it."""
    divider = ShapeUpgrade_ShapeDivideClosed(shape)
    divider.Perform()
    return divider.Result()


def together(*shapes: Any) -> Any:
    builder, whole = BRep_Builder(), TopoDS_Compound()
    builder.MakeCompound(whole)
    for shape in shapes:
        builder.Add(whole, shape)
    return whole


def moved(shape: Any, x: float, turn: float = 0.0) -> Any:
    """Turned about z by this angle, and then shifted along x."""
    placement = gp_Trsf()
    placement.SetRotation(gp_Ax1(gp_Pnt(0, 0, 0), gp_Dir(0, 0, 1)), turn)
    placement.SetTranslationPart(gp_Vec(x, 0, 0))
    return shape.Moved(TopLoc_Location(placement))


def heater_block() -> Any:
    """60 × 30 × 20 mm with rounded corners, a bore for a heater and a wider one for water."""
    block = BRepPrimAPI_MakeBox(60, 30, 20).Shape()
    rounded, edges = BRepFilletAPI_MakeFillet(block), TopExp_Explorer(block, TopAbs_EDGE)
    while edges.More():
        if abs(BRepAdaptor_Curve(edge := TopoDS.Edge(edges.Current())).Line().Direction().Z()):
            rounded.Add(5.0, edge)
        edges.Next()
    bores = (BRepPrimAPI_MakeCylinder(at(x, 15, 0), r, 20).Shape() for x, r in ((15, 4), (44, 7)))
    return in_halves(cut(rounded.Shape(), *bores))


def tube(unit: float) -> Any:
    """Of the radii 1 and 2 and the height 3."""
    outer, inner = (BRepPrimAPI_MakeCylinder(r * unit, 3 * unit).Shape() for r in (2, 1))
    return in_halves(cut(outer, inner))


def write(path: Path, shape: Any, unit: str = "MM", assembly: bool = False) -> None:
    STEPControl_Writer()  # which makes the settings below exist
    Interface_Static.SetCVal_s("write.step.unit", unit)
    Interface_Static.SetIVal_s("write.step.assembly", int(assembly))
    Interface_Static.SetIVal_s("write.surfacecurve.mode", 0)
    writer = STEPControl_Writer()
    writer.Transfer(shape, STEPControl_AsIs)
    writer.Write(str(path))


def main() -> None:
    TESTS.mkdir(exist_ok=True)
    write(HERE / "heater-block.step", heater_block())
    write(TESTS / "tube-in-inches.step", tube(INCH), "INCH")
    splines = BRepBuilderAPI_NurbsConvert(tube(METRE)).Shape()
    write(TESTS / "spline-tube-in-metres.step", splines, "M")
    ball = BRepPrimAPI_MakeSphere(gp_Pnt(0, 0, 0), 2).Shape()
    ring = BRepPrimAPI_MakeTorus(at(8, 0, 0), 3, 1).Shape()
    cone = BRepPrimAPI_MakeCone(at(16, 0, 0), 2, 0, 3).Shape()
    write(TESTS / "ball-ring-cone.step", in_halves(together(ball, ring, cone)))
    brick = BRepPrimAPI_MakeBox(1, 2, 3).Shape()
    bricks = together(brick, moved(brick, 1), moved(brick, 10, math.pi / 2))
    write(TESTS / "assembly.step", bricks, assembly=True)
    sheet = BRepBuilderAPI_MakeFace(gp_Pln(gp_Pnt(0, 0, 1), gp_Dir(0, 0, 1)), -4, 4, -4, 4).Shape()
    write(TESTS / "sheet.step", sheet)
    write(TESTS / "brick-and-sheet.step", together(brick, sheet))


if __name__ == "__main__":
    main()
