"""Reference values for the guides, by methods that share no code with fktorch."""

import numpy as np
import skfem
from scipy.integrate import solve_ivp
from scipy.sparse import diags
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

BASINS, RADIUS, KT = np.array([[-0.558, 1.442], [0.623, 0.028]]), 0.1, 20
LOW, HIGH = np.array([-1.5, -0.3]), np.array([1.1, 2])
VOLATILITY, CORRELATION, RATE, STRIKE, BARRIER = np.array([0.2, 0.25, 0.3]), 0.5, 0.05, 100, 80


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
    # A complex step differentiates V to rounding, so the problem file's drift is checked too.
    slope = np.stack([potential(x + 1e-20j, y), potential(x, y + 1e-20j)]).imag * 1e20
    form = skfem.BilinearForm(lambda u, v, _: KT * dot(grad(u), grad(v)) + dot(slope, grad(u)) * v)
    inside = gaps(basis.doflocs.T) < 1e-9
    fixed = np.flatnonzero(inside.any(1))
    q = skfem.solve(*skfem.condense(form.assemble(basis), x=inside[:, 1] * 1.0, D=fixed))
    return basis.probes(points.T) @ q


def basket(spots: np.ndarray, paths: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The price and three deltas [N, 4] at `spots` [N, 3], and their standard errors.

    Steps are exactly log-normal. A path is weighted by the chance that no asset's Brownian bridge
    touches the barrier, with the three bridges of one step taken as independent. Deltas are
    central differences on the same paths.
    """
    generator, dt, bump, chunk = np.random.default_rng(0), 1 / steps, 0.5, 2000
    factor = VOLATILITY[:, None] * np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(3))
    trend = (RATE - VOLATILITY[:, None] ** 2 / 2) * dt
    starts = spots[:, None] + bump * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    distinct = {(i, s) for i in range(3) for s in starts[..., i].flat}
    means = []
    for _ in range(paths // chunk):
        noise = generator.standard_normal((steps, 3, chunk // 2))
        moves = trend + dt**0.5 * factor @ np.concatenate([noise, -noise], 2)
        logs = np.concatenate([np.zeros((1, 3, chunk)), moves.cumsum(0)]).astype(np.float32)
        alive = {}
        for i, spot in distinct:
            height = np.maximum(logs[:, i] + np.float32(np.log(spot / BARRIER)), 0)
            scale = np.float32(-2 / (VOLATILITY[i] ** 2 * dt))
            alive[i, spot] = (1 - np.exp(np.maximum(scale * height[1:] * height[:-1], -30))).prod(0)
        pay = np.exp(-RATE) * np.maximum(starts @ np.exp(logs[-1]) / 3 - STRIKE, 0)
        for row in np.ndindex(starts.shape[:2]):
            pay[row] *= np.prod([alive[i, s] for i, s in enumerate(starts[row])], axis=0)
        price = pay.mean(2)
        means.append(np.column_stack([price[:, 0], (price[:, 1:4] - price[:, 4:]) / (2 * bump)]))
    return np.mean(means, 0), np.std(means, 0, ddof=1) / len(means) ** 0.5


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
