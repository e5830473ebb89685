import pytest


@pytest.fixture(scope="session")
def trained(fktorch, tmp_path_factory):
    """A run on disk-poisson, whose solution is (x² + y² − 1) / 4, and what `train` printed."""
    folder = tmp_path_factory.mktemp("runs") / "a run"
    outcome = fktorch("train", "disk-poisson", "--out", folder, "--degree", 2, "--tol", 1e-8)
    assert outcome.code == 0, outcome.err
    return folder, outcome


@pytest.fixture
def points(tmp_path):
    """Two points inside the unit disk, one outside and one on its boundary."""
    path = tmp_path / "points.csv"
    path.write_text("y,x\n0.4,0.3\n3,3\n0,-0.1234567890123456\n0.6,0.8\n")
    return path
