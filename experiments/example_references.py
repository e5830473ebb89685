"""Reference values for the examples, by methods that share no code with fktorch."""

import itertools
from typing import Any

import numpy as np
import skfem
from scipy.integrate import solve_ivp
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import eigsh, spsolve
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

BASINS, RADIUS, KT = np.array([[-0.558, 1.442], [0.623, 0.028]]), 0.1, 20
LOW, HIGH = np.array([-1.5, -0.3]), np.array([1.1, 2])


def potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The Müller-Brown potential."""
    terms = [
        (-200, -1, 0, -10, 1, 0),
        (-100, -1, 0, -10, 0, 0.5),
        (-170, -6.5, 11, -6.5, -0.5, 1.5),
        (15, 0.7, 0.6, 0.7, -1, 1),
    ]
    return sum(
        height * np.exp(a * (x - p) ** 2 + b * (x - p) * (y - q) + c * (y - q) ** 2)
        for height, a, b, c, p, q in terms
    )


def committor(points: np.ndarray, spacing: float) -> np.ndarray:
    """[N] at `points` [N, 2], by quadratic finite elements of about this size."""
    sides = [np.linspace(a, b, round((b - a) / spacing)) for a, b in zip(LOW, HIGH, strict=True)]
    nodes = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)

    def gaps(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x[:, None] - BASINS, axis=2) - RADIUS

    angle = np.linspace(0, 2 * np.pi, round(4 * np.pi * RADIUS / spacing), endpoint=False)
    ring = RADIUS * np.column_stack([np.cos(angle), np.sin(angle)])
    nodes = np.vstack([nodes[gaps(nodes).min(1) > spacing / 2], *(BASINS[:, None] + ring)])
    cells = Delaunay(nodes).simplices
    cells = cells[(gaps(nodes).min(1)[cells] > 1e-9).any(1)]  # drops those inside a basin
    basis = skfem.Basis(skfem.MeshTri(nodes.T.copy(), cells.T.copy()), skfem.ElementTriP2())

    x, y = basis.global_coordinates().value
    # A complex step differentiates V to rounding, so fktorch's own gradient is checked too.
    slope = np.stack([potential(x + 1e-20j, y), potential(x, y + 1e-20j)]).imag * 1e20
    form = skfem.BilinearForm(lambda u, v, _: KT * dot(grad(u), grad(v)) + dot(slope, grad(u)) * v)
    inside = gaps(basis.doflocs.T) < 1e-9
    fixed = np.flatnonzero(inside.any(1))
    q = skfem.solve(*skfem.condense(form.assemble(basis), x=inside[:, 1] * 1.0, D=fixed))
    return basis.probes(points.T) @ q


def _grid_operator(depth: np.ndarray, density: np.ndarray) -> tuple[Any, np.ndarray]:
    """−∇·(density·∇) on a periodic grid of unit spacing, and each node's conductance to a wall.

    Both are for the nodes with a positive `depth`. An edge that crosses a wall is cut short there
    (Gibou and others, 2002), which keeps the second order.
    """
    inside, index = depth > 0, np.arange(depth.size).reshape(depth.shape)
    matrix, walls = csr_matrix((depth.size, depth.size)), np.zeros(depth.shape)
    for shift, axis in itertools.product((1, -1), (0, 1)):
        other, beyond, where = (np.roll(v, shift, axis) for v in (density, depth, index))
        cut = inside & (beyond <= 0)
        share = np.where(cut, depth / np.where(cut, depth - beyond, 1), 1)
        weight = density * (other / density) ** (share / 2) / share * inside
        walls += weight * cut
        links = (weight * ~cut).ravel(), (index.ravel(), where.ravel())
        matrix += diags(weight.ravel()) - csr_matrix(links, matrix.shape)
    return matrix[inside.ravel()][:, inside.ravel()].tocsc(), walls[inside]


def two_angles(nodes: int) -> float:
    """The reaction rate, by finite volumes."""
    x, y = np.meshgrid(*[np.linspace(-np.pi, np.pi, nodes, endpoint=False)] * 2)
    density = np.exp(-3 * np.cos(2 * x) + 2 * np.sin(x) * np.cos(y + 0.8) - 0.5 * np.cos(x - y))
    depth = np.minimum(np.hypot(x + 1.5, y - 2.4), np.hypot(x - 1.5, y + 0.9)) - 0.4
    matrix, walls = _grid_operator(depth, density)
    in_b = x[depth > 0] > 0
    flow = (walls * ~in_b) @ spsolve(matrix, walls * in_b)
    return flow / (density.sum() * (2 * np.pi / nodes) ** 2)


def drum(depth: np.ndarray, spacing: float, count: int) -> np.ndarray:
    """The lowest eigenvalues, by finite volumes, from the depth at the nodes of a grid."""
    matrix, _ = _grid_operator(depth, np.ones_like(depth))
    return np.sort(eigsh(matrix, count, sigma=0, return_eigenvectors=False)) / spacing**2


def allen_cahn(radii: np.ndarray, times: np.ndarray, cells: int) -> np.ndarray:
    """[N] u in 100 dimensions, where it depends on the radius alone, by finite volumes."""
    faces = np.linspace(0, 16, cells + 1)
    middle, width = (faces[1:] + faces[:-1]) / 2, faces[1]
    ratio = faces[:-1] / faces[1:]
    outward = 100 / (faces[1:] * (1 - ratio**100) * width)  # area over volume, over the width
    inward = outward * ratio**99
    outward[-1] = 0
    laplacian = diags([inward[1:], -inward - outward, outward[:-1]], [-1, 0, 1], format="csc")
    u = solve_ivp(
        lambda _, u: laplacian @ u + u - u**3,
        (0, times.max()),
        1 / (2 + 0.4 * middle**2),
        "BDF",
        jac=lambda _, u: laplacian + diags(1 - 3 * u**2),
        dense_output=True,
        rtol=1e-9,
        atol=1e-12,
    ).sol
    return np.array([np.interp(r, middle, u(t)) for r, t in zip(radii, times, strict=True)])


def turing_spots(count: int, steps: int = 32_000) -> float:
    """u in the middle at the horizon, by Fourier's series and Lawson's Runge-Kutta steps."""
    a, b, h = 0.1305, 0.7695, 1 / steps
    x, k = np.arange(count) / count - 0.5, 2 * np.pi * np.fft.fftfreq(count, 1 / count)
    half = np.exp(-h / 2 * np.multiply.outer([0.05, 1], k[:, None] ** 2 + k**2))

    def change(state: np.ndarray) -> np.ndarray:
        u, v = np.fft.ifft2(state).real
        return 100 * h * np.fft.fft2([a - u + u**2 * v, b - u**2 * v])

    bump = 0.001 * np.exp(-100 * (x[:, None] ** 2 + x**2))
    state = np.fft.fft2([a + b + bump, b / (a + b) ** 2 + 0 * bump])
    for _ in range(steps):
        first = half * change(state)
        second = change(half * state + first / 2)
        third = change(half * state + second / 2)
        last = change(half * (half * state + third))
        state = half * (half * state + (first + 2 * second + 2 * third) / 6) + last / 6
    return float(np.fft.ifft2(state[0]).real[count // 2, count // 2])


def portfolio() -> tuple[float, float, float]:
    """u, a and c at a wealth of 1 with ten years left. u = −g²/x and c = 1/g, where g' = 1 − νg."""
    a = np.linspace(0, 1, 1_000_001)
    growth = 0.03 + 0.07 * a - 0.04 * a**2 - 0.1 * (1 / (1 - 0.25 * a) - 1)
    nu = (0.04 + growth.max()) / 2
    g = 1 / nu + (1 - 1 / nu) * np.exp(-10 * nu)
    return -(g**2), a[growth.argmax()], 1 / g
