import json
import math

import pytest
import torch
import yaml
from hypothesis import given, settings, strategies as st

from fktorch.errors import InputError
from fktorch.io.problem.builtin import builtin_names, builtin_text
from fktorch.io.problem.file import load_problem
from fktorch.io.problem.schema import check
from fktorch.io.problem.yaml_data import MAX_BYTES, read_data

CLEAN = """\
domain:
  ball:
    center: [10, -0.5]
    radius: 0.001
forcing: max(x, y)
drift:
  - min(x, y)
  - X[0]
boundary:
  - where: x > 10
    value: 1000
  - flux: 0
    robin: 2
"""
DATA = {
    "domain": {"ball": {"center": [10, -0.5], "radius": 0.001}},
    "forcing": "max(x, y)",
    "drift": ["min(x, y)", "X[0]"],
    "boundary": [{"where": "x > 10", "value": 1000}, {"flux": 0, "robin": 2}],
}
DISK = "domain: {ball: {center: [0, 0], radius: 1}}\n"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "plate.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_problem(path)

    return load


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": ("# 20 °C (warm\n" + CLEAN).encode("cp1252"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "one tab": CLEAN.replace("    robin", "\trobin"),
    "fence": f"```yaml\n{CLEAN}```\n",
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "dashes": CLEAN.replace("-", "–"),
    "keys": CLEAN.replace("domain", "Domain").replace("center", "CENTRE"),
    "tight colon": CLEAN.replace(": ", ":"),
    "curly quotes": CLEAN.replace("x > 10", "“x > 10”").replace("X[0]", "‘X[0]’"),
    "exponent": CLEAN.replace("0.001", "1e-3").replace("1000", "1E3"),
    "quoted": CLEAN.replace("0.001", "'0.001'").replace("1000", '"1000"'),
    "not octal": CLEAN.replace("[10", "[010"),
    "constants": CLEAN.replace("0.001", "1/1_000").replace("-0.5", "min(-1/2, pi)"),
    "tuple": CLEAN.replace("[10, -0.5]", "(10, -0.5)"),
    "flow": CLEAN.replace("\n  - min(x, y)\n  - X[0]", " [min(x, y), X[0]]"),
    "folded": CLEAN.replace("max(x, y)", ">\n  max(x,\n  y)"),
    "markers": f"%YAML 1.1\n---\n{CLEAN}...\n---\n",
    "null": CLEAN + "exact: null\ntime: ~\n",
    "tag": CLEAN.replace("0.001", "!!float 0.001"),
    "merge": CLEAN.replace("radius: 0.001", "<<: {radius: 0.001, center: 7}"),
    "json": json.dumps(DATA, separators=(",", ":")),
    "json with tabs": json.dumps(DATA, indent="\t"),
    "json with comments": "// a\n" + json.dumps(DATA)[:-1] + ', /* "b\n */ }',
    "dumped": yaml.safe_dump(DATA, default_flow_style=True, width=20),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_problem(load, form):
    assert load(FORMS[form]).describe() == load(CLEAN).describe()


def test_values_reach_the_problem(load):
    stated = load(CLEAN).describe()
    assert stated["name"] == "plate"
    assert all(stated[key] == DATA[key] for key in ("domain", "forcing", "drift"))
    assert [
        part.items() >= given.items()
        for part, given in zip(stated["boundary"], DATA["boundary"], strict=True)
    ] == [True, True]


@pytest.mark.parametrize("infinity", [".inf", "inf", "+.INF", "Infinity", '"inf"'])
def test_time_region_and_infinite_bounds(load, infinity):
    stated = load(
        f"domain: {{box: {{low: [0, -inf], high: {infinity}}}}}\n"
        "boundary: t\ntime: {horizon: 1/4, initial: 0}\nregion: {point: 1}\n"
        "diffusion: [1, 2]\ncorrelation: [[1, 1/2], [1/2, 1]]\nabsorption: 3\n"
    ).describe()
    assert stated["domain"] == {"box": {"low": [0, -math.inf], "high": [math.inf] * 2}}
    assert stated["time"] == {"horizon": 0.25, "initial": 0}
    assert stated["region"] == {"point": [1, 1]}
    assert (stated["correlation"], stated["absorption"]) == ([[1, 0.5], [0.5, 1]], 3)


def test_json_escapes_and_quoted_digits_name_a_feature():
    for name in ("湖 🌊", "12"):
        text = json.dumps({"domain": {"file": {"path": "a\\b.json", "feature": name}}})
        file = check(read_data(text, "file")).domain.file
        assert (file.path, file.feature) == ("a/b.json", name)


def test_aliases_and_singular_points(load):
    problem = load(
        "domain: {box: {low: &corner [0, 0], high: 1}}\nboundary: 0\nSingular points: [*corner]"
    )
    assert problem.singular_points.tolist() == [[0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "dim: 3\ndomain: {shell: {center: 0, inner: 1, outer: 2}}\nboundary: 0",
        "domain: {box: {low: 0, high: 1}}\ndrift: [1, 0, 0]\nboundary: 0",
        "domain: {box: {low: 0, high: 1}}\ndiffusion: [1, 2, 3]\nboundary: 0",
        "domain: space\nabsorption: 1\nregion: {point: [0, 0, 0]}",
        "domain:\n  space:\nabsorption: 1\nregion: {ball: {center: [0, 0, 0], radius: 1}}",
    ],
)
def test_the_dimension_comes_from_any_vector(load, text):
    assert load(text).dim == 3


@pytest.mark.parametrize(
    ("domain", "inside"),
    [
        ("union: [BALL, BOX]", [True, True, True]),
        ("intersection: [BALL, BOX]", [False, True, False]),
        ("difference: [BALL, BOX]", [True, False, False]),
        (
            "polygon: {vertices: [(-1, 0), (3, 0), (1, 3)], holes: [[[.4,.1], [.6,.1], [.5,.4]]]}",
            [True, False, True],
        ),
        ("sdf: {formula: norm(X - [1, 0]) - 1, low: [0, -1], high: [2, 1]}", [False, True, True]),
        ("file: {path: shapes\\two.geojson, feature: Bob’s}", [False, False, True]),
        ("file: {path: shapes/two.geojson, feature: 0}", [False, True, False]),
    ],
)
def test_domains(load, tmp_path, domain, inside):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x, 1], [x, 0]]]},
        }
        for x, name in enumerate(["Al", "Bob’s"])
    ]
    (tmp_path / "shapes").mkdir()
    (tmp_path / "shapes/two.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    domain = domain.replace("BALL", "{ball: {center: 0, radius: 1}}")
    domain = domain.replace("BOX", "{box: {low: [0, 0], high: 2}}")
    at = torch.tensor([[-0.5, 0.2], [0.5, 0.2], [1.5, 0.2]], dtype=torch.float64)
    assert (load(f"domain: {{{domain}}}\nboundary: 0").domain.distance(at) < 0).tolist() == inside


BOMB = "a: &a [1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join(['*' + old] * 9)}]\n"
    for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)
REFUSALS = [
    (CLEAN.replace("forcing", "forceing"), "line 5: forceing: unknown key; did you mean forcing"),
    (CLEAN.replace("radius", "raduis"), "line 4: domain.ball.raduis: .* did you mean radius"),
    (CLEAN.replace("flux", "neumann"), r"line 12: boundary\[1\].neumann: .* did you mean flux"),
    (CLEAN.replace("forcing", "  forcing"), "line 5: .* top level"),
    (CLEAN.replace("    radius: 0.001\n", ""), "line 2: domain.ball.radius: this key is required"),
    (CLEAN + "Forcing: 2", "line 14: forcing: this key is repeated"),
    ('{"dim": 1,\n"dim": 2}', "line 2: .* repeated"),
    (CLEAN + "---\n" + CLEAN, "line 14: a second document"),
    (CLEAN.replace("max(x, y)", ""), "line 5: forcing: the value is missing"),
    (CLEAN.replace("max(x, y)", "z"), "line 5: forcing: .* no z in 2-D"),
    (CLEAN.replace("robin: 2", "robin: 2x"), "line 13: boundary part 2: robin"),
    (CLEAN.replace("X[0]", "X[2]"), r"line 8: drift\[1\]"),
    (CLEAN.replace("  - X[0]", "   - X[0]"), "line 7: .* line up the entries"),
    (CLEAN.replace("0.001", "-1"), "line 2: domain.ball: radius must be"),
    (CLEAN.replace("0.001", "x"), "line 4: .* must be a constant"),
    (CLEAN.replace("0.001", "1,5"), "line 4: .* decimal point"),
    (CLEAN.replace("0.001", "1:30"), "time of day"),
    (CLEAN.replace("0.001", "2024-01-05"), "date"),
    (CLEAN.replace("0.001", "on"), "not a number"),
    (CLEAN.replace("0.001", "1e999"), "too large"),
    (CLEAN.replace("0.001", "[1]"), "not a list"),
    (CLEAN.replace("[10, -0.5]", "[0,5, 1,5]"), "line 3: .* decimal comma"),
    (CLEAN.replace("[10, -0.5]", "[10 -0.5]"), r"center\[0\]: .* several numbers"),
    (DISK.replace("1}", "1,5}"), "decimal comma"),
    (DISK + "dim: 3", "center: this is 2-D, but dim makes the problem 3-D"),
    (DISK + "drift: [1, 2, 3]", "line 2: drift: this is 3-D"),
    (DISK + "drift: [y, -x] / 2", "line 2: .* in quotes"),
    (DISK + "forcing: !!python/object/apply:os.getcwd []", "line 2: tags"),
    (DISK + "forcing: &a [*a]", "no anchor"),
    (DISK + "{a: 1}: 2", "a key must be a name"),
    ("domain:\n  ball: {center: 0, radius: 1}\n  space:", "one kind"),
    ("domain: {ball: {center: 0, radius: 1}}", "add `dim`"),
    ("domain: {union: {space: {}}}", "list of domains"),
    ("domain: {polygon: {vertices: [0, 0, 1, 0]}}", r"vertices\[0\]: expected a point"),
    ("domain: {file: absent.stl}", "domain.file: .*absent.stl"),
    ('domain: {file: "C:\\new\\a.stl"}', "write the path with /"),
    (CLEAN.replace("    radius", "\tradius"), "line 4: .* width of a tab"),
    (DISK + "forcing: null", "forcing: the value is missing"),
    ("# nothing\n", "empty"),
    ("x,y\n1,2\n", "expected `key: value`"),
    (DISK + "dim: 10001", "limit of 10,000"),
    (f"domain: {{box: {{low: {[0] * 10_001}, high: 1}}}}", "limits are 1 and 10,000"),
    (f"domain: {{union: [{'space, ' * 1001}]}}", "limit is 1,000"),
    ("#" * (MAX_BYTES + 1), "limit of 1,000,000 bytes"),
    ("domain: " + "[" * 100_000, "limit is 32"),
    (f"a: &a {'[' * 20}{']' * 20}\nb: {'[' * 20}*a{']' * 20}", "limit is 32"),
    (BOMB, "limit of 100,000"),
    (f"a: &a {'x' * 10_000}\nb: [{'*a, ' * 500}]", "1,000,000 characters"),
    (f"a: &a 1\nb: [{'*a, ' * 1001}]", "limit of 1,000"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=[pair[1] for pair in REFUSALS])
def test_refusals_name_the_file_and_the_cause(load, text, message):
    with pytest.raises(InputError, match=rf"plate\.yaml.*{message}"):
        load(text)


@pytest.mark.parametrize("name", builtin_names())
def test_builtin_problems_load(name):
    assert builtin_text(name).startswith("# ")
    assert load_problem(name).name == name


def test_a_file_wins_over_a_builtin_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "laplace-10d").write_text(CLEAN)
    (tmp_path / "committor-10d").mkdir()
    assert (load_problem("laplace-10d").dim, load_problem("committor-10d").dim) == (2, 10)


def test_unknown_names(tmp_path):
    (tmp_path / "plate.yaml").touch()
    with pytest.raises(InputError, match=r"did you mean .*plate\.yaml"):
        load_problem(tmp_path / "plate.yml")
    with pytest.raises(InputError, match="is a folder"):
        load_problem(tmp_path)
    for read in (load_problem, builtin_text):
        with pytest.raises(InputError, match="did you mean disk-poisson"):
            read("disk_poison")


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=12),
    st.sampled_from([yaml.safe_dump, json.dumps, str, lambda data: str(data).replace(", ", ",")]),
)
def test_numbers_are_read_to_the_last_bit(numbers, write):
    spec = check(read_data(write({"domain": {"box": {"low": numbers, "high": 0}}}), "file"))
    assert spec.domain.box.low == numbers


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 9),
    st.text("[]{}(),:-&*!?|'\"#~\n\t 1a\x7f", max_size=4),
)
def test_a_damaged_file_is_read_or_refused(start, cut, inserted):
    try:
        spec = check(read_data(CLEAN[:start] + inserted + CLEAN[start + cut :], "file"))
    except InputError:
        return
    assert isinstance(spec.domain.ball.radius, float)


def test_a_newer_format_is_refused_before_its_keys_are(tmp_path):
    path = tmp_path / "problem.yaml"
    path.write_text(DISK + "boundary: 0\nformat: 1\n")
    assert load_problem(path).dim == 2
    path.write_text(DISK + "obstacle: x\nformat: 2\n")
    with pytest.raises(InputError, match=r"line 3: format: .*format 1, not '2'.*upgrade"):
        load_problem(path)
