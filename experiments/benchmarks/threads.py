"""What a second core gains: `python -m experiments.benchmarks.threads`.

The runs of a problem take the same steps and reach the same error, so their times are compared.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.benchmarks.references import PROBLEMS

#: With the steps that each takes, if it does not settle by itself.
CASES = {
    "heat-sink": [str(PROBLEMS / "heat-sink.yaml")],
    "wave-10d": ["wave-10d"],
    "bump-20d": ["bump-20d", "--steps", "200"],
}
SETTINGS = (["--threads", "1"], [], ["--threads", "2"])


def seconds(arguments: list[str], seed: int) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fktorch", "train", "--out", out, "--seed", str(seed)]
        subprocess.run(command + arguments, check=True, capture_output=True)
        return json.loads(Path(out, "summary.json").read_text())["seconds"]


if __name__ == "__main__":
    print(
        "| Problem | `--threads 1`, s | Default ÷ that | `--threads 2` ÷ that |\n"
        + "|---" * 4
        + "|"
    )
    for name, case in CASES.items():
        runs = [[seconds(case + own, seed) for own in SETTINGS] for seed in range(3)]
        rows = [(one, usual / one, two / one) for one, usual, two in runs]
        medians = map(statistics.median, zip(*rows, strict=True))
        print("| `{}` | {:.1f} | {:.2f} | {:.2f} |".format(name, *medians), flush=True)
