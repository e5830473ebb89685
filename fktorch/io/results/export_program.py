"""A solution as a torch.export program, which needs torch alone."""

import copy
import io
from contextlib import redirect_stderr
from pathlib import Path

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.geometry.periodic import wrapped
from fktorch.io.results.view import View
from fktorch.models.model import declared
from fktorch.models.solution import Solution
from fktorch.problems.extent import sample_region
from fktorch.randomness import make_generator, uniform


class _Program(nn.Module):
    origin: Tensor
    unit: Tensor
    period: Tensor

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.value = copy.deepcopy(solution.answer).cpu().eval().requires_grad_(False)
        self.controls, self.wraps = solution.controls, bool(solution.frame.periodic)
        for name in ("origin", "unit", "period"):
            self.register_buffer(name, getattr(solution.frame, name).clone())

    def forward(self, points: Tensor) -> Tensor:
        state = (points - self.origin) / self.unit
        state = wrapped(state, 0.0, self.period) if self.wraps else state
        u = self.value(state)
        if not self.controls.each:
            return u
        chosen = self.controls.allowed(declared(self.value.model).policy(state))
        return torch.cat([u[:, None], chosen], 1)


def write_program(view: View, path: Path) -> str:
    points = _probes(view)
    try:
        with redirect_stderr(io.StringIO()):  # A trace that fails prints its whole graph.
            program = _traced(_Program(view.solution), points[:37].clone())
        found = torch.cat([program.module()(part) for part in (points[:1], points[1:])])
    except Exception as error:  # tracing a user's own model can raise anything
        raise InputError(
            f"torch.export cannot trace this model ({str(error).strip().splitlines()[0]:.200}); "
            "export it as .npz or .vtu instead"
        ) from None
    # Tracing freezes whatever a model works out in Python or NumPy, without a word.
    wanted = view.value(points)
    wanted = torch.column_stack([wanted, view.policy(points)]) if view.solution.controls else wanted
    if not torch.allclose(found, wanted, rtol=0, atol=1e-7 * float(wanted.abs().max())):
        raise InputError(
            "the traced program gives other values than the model, which must compute in torch "
            "alone; export it as .npz or .vtu instead"
        )
    buffer = io.BytesIO()  # so that a full disk is an OSError and not an assertion inside torch
    # Each operation notes the lines that made it, with the paths of their files.
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    needs = "torch {}.{} or later".format(*torch.__version__.split("."))
    torch.export.save(program, buffer, extra_files={"requires.txt": needs})
    path.write_bytes(buffer.getbuffer())
    columns = view.solution.columns + view.solution.controls.columns
    outputs = columns[0] if len(columns) == 1 else f"the columns {', '.join(columns)}"
    named = f", whose last columns are {', '.join(view.values)}," if view.values else ""
    return (
        f"a torch.export program from float64 points [N, {points.shape[1]}]{named} to {outputs}, "
        f"which needs {needs}; "
        "it does not mask points outside the domain, where its values mean nothing"
    )


def _traced(module: nn.Module, example: Tensor) -> torch.export.ExportedProgram:
    shapes = ({0: torch.export.Dim("points", max=2**40)},)
    try:
        return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=False)
    except Exception:
        # Plain tracing fixes N wherever the model calls len(); the slower strict mode does not.
        return torch.export.export(module, (example,), dynamic_shapes=shapes, strict=True)


def _probes(view: View) -> Tensor:
    """[100, D] points in the view, at any time and parameters."""
    generator = make_generator(0, "export")
    points = view.low + (view.high - view.low) * uniform(generator, 100, len(view.low))
    frame = view.solution.frame
    states = 2 * uniform(generator, 100, len(view.low)) - 1
    frame.parameters(points).copy_(frame.parameters(frame.to_user(states)))
    if view.point is None:
        region = view.region or view.domain
        points[:, : view.dim] = sample_region(region, view.domain, 100, generator)
    return points
