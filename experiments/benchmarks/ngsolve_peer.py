"""The problems of `solids`, stated again for NGSolve. It shares no solver code with fktorch."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import netgen.meshing
import ngsolve as ng
import numpy as np
from netgen import occ

from experiments.geometry.make import HERE, pins

FAR = 40.0


class Answer(NamedTuple):
    values: np.ndarray
    #: The case's own quantity, as `measure` names it.
    quantity: float
    unknowns: int
    #: CPU seconds, with those of meshing.
    seconds: float


def heat_sink(level: int) -> tuple[Any, ...]:
    solid = occ.Box((0, 0, 0), (40, 40, 4))
    for ring in pins():
        ends = zip(ring.tolist(), np.roll(ring, -1, 0).tolist(), strict=True)
        wire = occ.Wire([occ.Segment((*a, 4), (*b, 4)) for a, b in ends])
        solid += occ.Prism(occ.Face(wire), 21 * occ.Z)
    solid.faces.name, solid.faces.Min(occ.Z).name = "air", "base"
    u, v, space = _space(solid, 2 + level, "", maxh=8, grading=0.9, segmentsperedge=0.2)
    left = 0.2 * ng.grad(u) * ng.grad(v) * ng.dx + 5e-5 * u * v * ng.ds("air")
    right = 10 / 40**2 * v * ng.ds("base") + 25 * 5e-5 * v * ng.ds("air")
    return space, left, right, 0.0, lambda g: ng.Integrate(g * ng.ds("base"), space.mesh) / 40**2


def chip(level: int) -> tuple[Any, ...]:
    slab, die = occ.Box((0, 0, 0), (20, 20, 3)), occ.Box((5, 7, 2), (13, 13, 3))
    slab.faces.name, slab.faces.Min(occ.Z).name = "air", "plate"
    die.faces.name, die.faces.Max(occ.Z).name = "bond", "air"
    die.mat("die")
    die.edges.maxh = 1.5 / 2.5**level
    u, v, space = _space(occ.Glue([slab - die, die]), 3, "plate", maxh=3 / (1 + level), grading=0.7)
    k = space.mesh.MaterialCF({"die": 0.15}, default=0.015)
    left = k * ng.grad(u) * ng.grad(v) * ng.dx + 2e-5 * u * v * ng.ds("air")
    right = 20 / 48 * v * ng.dx("die") + 40 * 2e-5 * v * ng.ds("air")
    return space, left, right, 40.0, lambda g: ng.Integrate(g, space.mesh) / 1200


def cube_capacitance(level: int) -> tuple[Any, ...]:
    """The far sphere has the Robin condition of a monopole."""
    ball, cube = occ.Sphere((0.5, 0.5, 0.5), FAR), occ.Box((0, 0, 0), (1, 1, 1))
    ball.faces.name, cube.faces.name = "far", "cube"
    cube.edges.maxh = 0.25 / 3**level
    u, v, space = _space(ball - cube, 3, "cube", grading=0.6)
    left = ng.grad(u) * ng.grad(v) * ng.dx + u * v / FAR * ng.ds("far")
    return space, left, None, 1.0, lambda g: ng.Integrate(g / FAR * ng.ds("far"), space.mesh)


def torus(level: int) -> tuple[Any, ...]:
    rows = [line.split() for line in (HERE / "torus.obj").read_text().splitlines()]
    vertices, faces = (np.array([row[1:] for row in rows if row[0] == k], float) for k in "vf")
    surface = netgen.meshing.Mesh(dim=3)
    surface.Add(netgen.meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
    surface.AddPoints(vertices)
    surface.AddElements(dim=2, index=1, data=faces.astype(np.int32), base=1)
    surface.GenerateVolumeMesh()
    space = ng.H1(ng.Mesh(surface), order=(2, 3, 4, 6)[level], dirichlet=".*")
    u, v = space.TnT()
    return (
        space,
        ng.grad(u) * ng.grad(v) * ng.dx,
        (4 + ng.x) * v * ng.dx,
        0.0,
        lambda g: ng.Integrate(g, space.mesh),
    )


CASES: dict[str, Callable[[int], tuple[Any, ...]]] = {
    "heat-sink": heat_sink,
    "chip": chip,
    "cube-capacitance": cube_capacitance,
    "torus": torus,
}


def solve(name: str, level: int, points: np.ndarray) -> Answer:
    """By conjugate gradients with the BDDC preconditioner, on one thread."""
    ng.SetNumThreads(1)
    started = time.process_time()
    space, left, right, held, quantity = CASES[name](level)
    matrix, solution = ng.BilinearForm(left, symmetric=True), ng.GridFunction(space)
    preconditioner = ng.Preconditioner(matrix, "bddc")
    matrix.Assemble()
    solution.Set(held, definedon=space.mesh.Boundaries("plate|cube"))
    load = (ng.LinearForm(space) if right is None else ng.LinearForm(right)).Assemble().vec
    load.data -= matrix.mat * solution.vec
    solution.vec.data += ng.solvers.CG(
        matrix.mat, load, preconditioner.mat, tol=1e-9, maxsteps=2000, printrates=False
    )
    seconds = time.process_time() - started
    values = np.array([solution(space.mesh(*point)) for point in points])
    return Answer(values, quantity(solution), space.ndof, seconds)


def _space(shape: Any, order: int, held: str, **meshing: float) -> tuple[Any, Any, Any]:
    mesh = ng.Mesh(occ.OCCGeometry(shape).GenerateMesh(**meshing))
    if "far" in mesh.GetBoundaries():
        mesh.Curve(order)
    space = ng.H1(mesh, order=order, dirichlet=held)
    return *space.TnT(), space
