"""Remake the trained solutions in checkpoints/: `python -m experiments.checkpoints`."""

from pathlib import Path

import torch

import fktorch as fk

ROOT = Path(__file__).parents[1]
#: Each problem, with the points whose predictions are kept beside its solution.
POINTS = {
    "disk-dirichlet": [[0.3, 0.4], [-0.9, -0.1]],
    ROOT / "experiments/problems/cooled-plate.yaml": [[0.6, 0.2], [0.3, 0.5]],
    "committor-10d": [[0.4] * 10, [1.5] + [0.0] * 9],
}


def main() -> None:
    torch.set_num_threads(1)
    for name, points in POINTS.items():
        solution, path = fk.solve(fk.load_problem(name)), ROOT / "checkpoints" / Path(name).stem
        solution.save(path.with_suffix(".ckpt"))
        x, columns = solution.as_points(points), solution.frame.columns
        table = torch.cat([x, solution(x)[:, None], solution.gradient(x)], 1).tolist()
        rows = [[*columns, "u", *(f"du_d{column}" for column in columns)], *table]
        path.with_suffix(".csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        print(path.name, solution)


if __name__ == "__main__":
    main()
