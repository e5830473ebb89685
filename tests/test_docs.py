"""The examples in the docs run, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest
import torch

import fktorch as fk
from experiments.pages import blocks, run_commands

ROOT = Path(__file__).parents[1]
PROBLEMS = ROOT / "experiments" / "problems"
PAGES = [*ROOT.glob("*.md"), ROOT / "checkpoints" / "README.md", *ROOT.glob("docs/**/*.md")]
#: Enough training and walks for each later command to have something to work on.
BRIEF = {
    "train": ["--steps", "2", "--estimate-seconds", "0.3", "--threads", "1"],
    "eigen": ["--steps", "1", "--threads", "1"],
    "estimate": ["--walks", "20"],
    "export": ["--resolution", "12"],
}


def pages_with(language):
    found = sorted(page for page in PAGES if blocks(page, language))
    return pytest.mark.parametrize("page", found, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "experiments", tmp_path / "experiments")
    shutil.copytree(ROOT / "checkpoints", tmp_path / "checkpoints")
    shutil.copy(PROBLEMS / "cooled-plate.yaml", tmp_path)
    monkeypatch.chdir(tmp_path)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.filterwarnings("error:::lightning")
@pages_with("python")
def test_scripts_run(page, checkout):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pages_with("yaml")
def test_problems_load_and_are_the_files_that_they_name(page, checkout):
    for block in blocks(page, "yaml"):
        (path := Path("experiments/problems/example.yaml")).write_text(block, "utf-8")
        assert fk.load_problem(path).dim >= 1
    named = re.search(
        r"(?:This is|as|is) `(?:experiments/problems/)?([\w-]+\.yaml)`:", page.read_text("utf-8")
    )
    if named:
        text = (PROBLEMS / named[1]).read_text("utf-8")
        assert blocks(page, "yaml")[0] == re.sub(r"(?m)^#.*\n", "", text)


@pages_with("sh")
def test_commands_run(page, checkout, capsys):
    # Values at later times need a whole march.
    more = (
        {"train": [*BRIEF["train"], "--steps", "6"]} if "--time" in page.read_text("utf-8") else {}
    )
    run_commands(page, lambda command: (BRIEF | more).get(command, []))
    assert "$ fktorch" in capsys.readouterr().out


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted(PROBLEMS.glob("*.yaml")), ids=lambda path: path.stem)
def test_example_problems_load(path):
    assert fk.load_problem(path).name == path.stem
