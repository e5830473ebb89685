"""scikit-fem's quadratic elements: a·Δu + b·∇u = f(u) in 2-D, with Dirichlet or insulated walls."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import skfem
import torch
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from skfem.helpers import dot
from skfem.models.poisson import laplace

import fktorch as fk
from experiments.benchmarks.scoring import Function

#: Graded elements at a distance r from a singular point shrink as r to this power. About
#: 1 − λ/3 keeps the full order of quadratic elements where u goes as r^λ.
GRADING = 0.8
#: Boundary values are read this far along an edge, to get their limit from that side.
_NUDGE = 1e-10


class Shape(NamedTuple):
    coarse: skfem.MeshTri
    singular: tuple[tuple[float, float], ...] = ()
    disk: bool = False


_DISK, _L = skfem.MeshTri.init_circle(0), skfem.MeshTri.init_lshaped()
_RECTANGLE = skfem.MeshTri.init_tensor(np.linspace(-1, 1, 3), np.linspace(0, 1, 2))
_SQUARE = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 2)] * 2)
_MASS = skfem.BilinearForm(lambda w, v, given: given["rate"] * w * v)
_LOAD = skfem.LinearForm(lambda v, given: given["forcing"] * v)
SHAPES = {
    "cubic-2d": Shape(_SQUARE),
    "layer-100": Shape(_SQUARE),
    "disk-poisson": Shape(_DISK, disk=True),
    "disk-smooth": Shape(_DISK, disk=True),
    "disk-dirichlet": Shape(_DISK, ((-1, 0), (1, 0)), disk=True),
    "l-shape-laplace": Shape(_L.translated((1, 1)), ((1, 1),)),
    "l-shape-torsion": Shape(_L, ((0, 0),)),
    "mixed-rectangle": Shape(_RECTANGLE, ((0, 0),)),
}


def run(
    name: str, problem: fk.Problem, seconds: float, graded: bool, score: Callable[[Function], dict]
) -> list[dict[str, float]]:
    """Halve the elements' size until one solve takes `seconds`, and give the score of each.

    The CPU time covers meshing, assembly and the solve.
    """
    curve: list[dict[str, float]] = []
    for level in itertools.count(2):
        started = time.process_time()
        basis, u = solve(problem, make_mesh(SHAPES[name], level, graded))
        spent = time.process_time() - started
        curve.append({"cpu_seconds": spent, "unknowns": len(u), **score(interpolant(basis, u))})
        if spent >= seconds:
            break
    return curve


def make_mesh(shape: Shape, level: int, graded: bool) -> skfem.Mesh:
    """Elements of size about 2^-level, and with `graded` smaller towards the singular points."""
    mesh = shape.coarse

    def refine(*marked: np.ndarray) -> skfem.MeshTri:
        finer = mesh.refined(*marked)
        return _onto_circle(finer, finer.boundary_nodes()) if shape.disk else finer

    # Grading takes many passes, so it is done while the mesh is small, before the last halvings.
    late = min(2, level - 2) if graded else 0
    for _ in range(level - late):
        mesh = refine()
    smallest = max(2.0 ** (-3 * level + late), 100 * _NUDGE)
    while graded:
        corners = mesh.p.T[mesh.t]
        size = np.linalg.norm(corners - corners[[1, 2, 0]], axis=2).max(0)
        gaps = np.linalg.norm(corners[:, :, None] - np.array(shape.singular), axis=3)
        wanted = np.maximum(2.0 ** (late - level + 1.5) * gaps.min((0, 2)) ** GRADING, smallest)
        if not (size > wanted).any():
            break
        mesh = refine(np.flatnonzero(size > wanted))
    for _ in range(late):
        mesh = refine()
    if not shape.disk:
        return mesh
    curved = skfem.MeshTri2.from_mesh(mesh)
    return _onto_circle(curved, curved.dofs.get_facet_dofs(curved.boundary_facets()).flatten())


def solve(problem: fk.Problem, mesh: skfem.Mesh) -> tuple[skfem.Basis, np.ndarray]:
    """The basis, and the solution's values at its nodes."""
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    x = np.array(basis.global_coordinates())
    points, (held, u) = torch.from_numpy(x.reshape(2, -1).T), _dirichlet(problem, basis)

    def at(values: torch.Tensor) -> np.ndarray:
        return values.numpy().T.reshape(*values.shape[1:], *x.shape[1:])

    matrix = laplace.assemble(basis)
    diffusion = problem.diffusion.field
    if problem.scaled.terms and set(problem.scaled.terms) != {"flux"}:
        # In weak form, a·Δu leaves a drift of −∇a.
        steps = 1e-6 * torch.eye(2, dtype=torch.float64)
        slope = (
            torch.stack([diffusion(points + h) - diffusion(points - h) for h in steps], 1) / 2e-6
        )
        a, b = at(diffusion(points)), at(problem.drift(points) - slope)
        form = skfem.BilinearForm(lambda w, v, _: a * dot(w.grad, v.grad) - dot(b, w.grad) * v)
        matrix = form.assemble(basis)
    for _ in range(20):  # Newton's method, of which a linear equation needs one step.
        now = torch.from_numpy(np.array(basis.interpolate(u)).ravel())
        forcing, tangent = at(problem.forcing(points, u=now)), matrix
        if problem.nonlinear:
            rate = (at(problem.forcing(points, u=now + 1e-7)) - forcing) / 1e-7
            tangent = matrix + _MASS.assemble(basis, rate=rate)
        residual = matrix @ u + _LOAD.assemble(basis, forcing=forcing)
        tangent, residual, _, free = skfem.condense(tangent, residual, D=held)
        # Telling SuperLU that the pattern is symmetric makes it about twice as fast.
        factors = splu(tangent.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        step = factors.solve(residual)
        u[free] -= step
        if not problem.nonlinear or np.abs(step).max() < 1e-6:
            break
    return basis, u


def interpolant(basis: skfem.Basis, u: np.ndarray) -> Function:
    """The solution at any points. `basis.probes` tries every element, and takes no curved ones."""
    nodes, values = basis.doflocs.T[basis.element_dofs.T], u[basis.element_dofs.T]
    origin = nodes[:, 0]
    inverse = np.linalg.inv((nodes[:, 1:3] - origin[:, None]).transpose(0, 2, 1))
    tree = KDTree(nodes[:, :3].mean(1))

    def local(offset: np.ndarray, element: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...j->...i", inverse[element], offset)

    def shapes(place: np.ndarray) -> np.ndarray:
        return np.stack([basis.elem.lbasis(place.T, k)[0] for k in range(6)], 1)

    def evaluate(points: torch.Tensor) -> torch.Tensor:
        x = points.numpy()
        element, rows = np.zeros(len(x), int), np.arange(len(x))
        for count in (2, 32):  # Beyond a chord no triangle holds the point: take the nearest miss.
            near = tree.query(x[rows], min(count, len(nodes)))[1]
            place = local(x[rows, None] - origin[near], near)
            depth = np.minimum(place.min(2), 1 - place.sum(2))
            element[rows] = near[np.arange(len(rows)), depth.argmax(1)]
            rows = rows[depth.max(1) < 0]
        place, rows = local(x - origin[element], element), np.arange(len(x))
        for _ in range(30):  # Invert the curved elements' maps.
            miss = x[rows] - np.einsum("nk,nki->ni", shapes(place[rows]), nodes[element[rows]])
            place[rows] += local(miss, element[rows])
            rows = rows[np.abs(miss).max(1) > 1e-14]
            if not len(rows):
                break
        return torch.from_numpy((shapes(place) * values[element]).sum(1))

    return evaluate


def _onto_circle(mesh: skfem.Mesh, nodes: np.ndarray) -> skfem.Mesh:
    places = mesh.doflocs.copy()
    places[:, nodes] /= np.linalg.norm(places[:, nodes], axis=0)
    return replace(mesh, doflocs=places)


def _dirichlet(problem: fk.Problem, basis: skfem.Basis) -> tuple[np.ndarray, np.ndarray]:
    """The nodes whose values are given, and a vector with those values; at a jump, the mean."""
    edges, x = basis.mesh.boundary_facets(), basis.doflocs.T
    middles = basis.facet_dofs[0, edges]
    absorbing, data, robin = (
        part.numpy() for part in problem.boundary(torch.from_numpy(x[middles]), None)
    )
    if data[~absorbing].any() or robin.any():
        raise ValueError("this solver takes only Dirichlet and insulated walls")
    ends = basis.nodal_dofs[0, basis.mesh.facets[:, edges[absorbing]]].ravel()
    along = np.tile(x[middles[absorbing]], (2, 1)) - x[ends]
    beside = x[ends] + _NUDGE * along / np.linalg.norm(along, axis=1, keepdims=True)
    limits = problem.boundary(torch.from_numpy(beside), None).data.numpy()
    nodes, values = np.r_[middles[absorbing], ends], np.r_[data[absorbing], limits]
    counts = np.bincount(nodes, minlength=basis.N)
    return np.flatnonzero(counts), np.bincount(nodes, values, basis.N) / np.maximum(counts, 1)
