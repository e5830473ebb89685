"""Drawings as editors and icon sets save them. Each expected area is that of plain rectangles."""

import math
import warnings

import numpy as np
import pytest
import torch

import fktorch as fk


def rect(x, y, width, height, more=""):
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" {more}/>'


PLATE, SPOT = rect(10, 10, 40, 20), (20, 15, 5, 5)
NESTED = '<path d="M10 10h40v20h-40z M20 15h5v5h-5z" {}/>'
PEN = 'fill="none" stroke="#000"'
LEFT = f'<clipPath id="c">{rect(0, 0, 20, 99)}</clipPath>'

# The body; its area; its bounds, if not the plate's; and a part of the warning, if there is one.
DRAWINGS = {
    "a frame with no paint": (rect(0, 0, 100, 50, 'fill="none"') + PLATE, 800),
    "no paint, inherited": (f'<g style="fill:none">{rect(*SPOT)}</g>{PLATE}', 800),
    "transparent": (PLATE + rect(*SPOT, 'fill="rgba(0,0,0,0)"'), 800),
    "no opacity": (f'{PLATE}<g opacity="0">{rect(*SPOT)}</g>', 800),
    "a white page": (rect(0, 0, 100, 50, 'fill="#FFF"') + PLATE, 800),
    "hidden by a selector": (
        "<style>/* x */ g > .a, #b { DISPLAY: none }</style><g>"
        + rect(*SPOT, 'class="z a"')
        + f"</g>{PLATE}",
        800,
    ),
    "important beats style": (
        "<style><![CDATA[.a{fill:none !important}]]></style>"
        + PLATE
        + rect(*SPOT, 'class="a" style="fill:red"'),
        800,
    ),
    "visible in a hidden group": (
        f'<g visibility="hidden">{rect(*SPOT)}<g visibility="visible">{PLATE}</g></g>',
        800,
    ),
    "for print only": (f"<style>@media print {{ rect {{ display: none }} }}</style>{PLATE}", 800),
    "a switch": (
        f'<switch><foreignObject requiredExtensions="x"/>{PLATE}{rect(*SPOT)}</switch>',
        800,
    ),
    "a transform in a style sheet": (
        f"<style>rect {{ transform: translateX(10%) scale(2) }}</style>{rect(0, 5, 20, 10)}",
        800,
    ),
    "about its own centre": (
        rect(
            20,
            0,
            20,
            40,
            'style="transform:rotate(.25turn);transform-box:fill-box;transform-origin:center"',
        ),
        800,
    ),
    "a symbol": (
        f'<symbol id="s" viewBox="0 0 2 1">{rect(0, 0, 9, 9)}</symbol>'
        '<use href="#s" x="10" y="10" width="40" height="20" />',
        800,
    ),
    "a nested viewport": (
        f'<svg y="10" width="60%" height="20" viewBox="0 0 4 2">{rect(0, 0, 4, 2)}</svg>',
        800,
    ),
    "a clip": (f'{LEFT}<g clip-path="url(#c)">{PLATE}</g>', 200, [10, 10, 20, 30]),
    "a clip of an outline": (
        LEFT + rect(10, 10, 40, 20, f"{PEN} style=\"clip-path:url('#c')\""),
        200,
        [10, 10, 20, 30],
    ),
    "a clip by shares": (
        f'<clipPath id="c" clipPathUnits="objectBoundingBox">{rect(0, 0, 0.5, 1)}</clipPath>'
        f'<g clip-path="url(#c)">{PLATE}</g>',
        400,
        [10, 10, 30, 30],
    ),
    "a mask": (
        f'<mask id="m"><rect width="100%" height="100%" fill="white"/>{rect(*SPOT)}</mask>'
        f'<g mask="url(#m)">{PLATE}</g>',
        775,
    ),
    "outlines with no fill": (NESTED.format(PEN), 775),
    "nothing shown at all": (NESTED.format('fill="none"'), 775),
    "even-odd": (NESTED.format('fill-rule="evenodd" stroke="red" stroke-width="3"'), 775),
    "a white hole": (PLATE + rect(*SPOT, 'fill="white"'), 775),
    "nonzero": (NESTED.format(""), 775, None, "a viewer shows another area"),
    "nonzero, where the frame touches": (
        NESTED.format("") + rect(10, 10, 41, 20, 'fill="none"'),
        800,
        None,
        "not by its outlines",
    ),
    "overlapping": (rect(10, 10, 30, 20) + rect(20, 10, 30, 20), 800, None, "as a viewer paints"),
    "a crack": (
        rect(10, 10, 20, 20) + rect(30.001, 10, 19.999, 20) + rect(10, 10, 5, 5),
        800,
        None,
        "paints",
    ),
    "a white notch": (PLATE + rect(45, 15, 9, 5, 'fill="white"'), 775, None, "paints"),
    "unclosed": (
        '<path d="M10 10h40v20"/>',
        400,
        None,
        "paints it, since the outline is not closed",
    ),
    "spikes and specks": (
        '<path d="M10 10h40v9h7h-7v11h-40z M60 9l3 3z M70 9h.01z"/>',
        800,
        None,
        "paints",
    ),
    "a bold line": (f'<path d="M10 20h40" {PEN} stroke-width="20"/>', 800, None, "paints"),
    "a scrap off the page": (PLATE + rect(120, 0, 0.1, 0.1), 800, None, "outside its viewBox"),
    "two white pages": (rect(0, 0, 100, 50, 'fill="white"') * 2 + PLATE, 800),
    "a bar across the page": (rect(0, 10, "100%", 20), 2000, [0, 10, 100, 30]),
    "white with black lines": (NESTED.format('fill="#fff" stroke="#000"'), 775),
    "an outline and a dot, in a frame": (
        f'<clipPath id="c">{rect(0, 0, 100, 50)}</clipPath><g clip-path="url(#c)">'
        + rect(10, 10, 40, 20, PEN)
        + rect(*SPOT)
        + "</g>",
        775,
        None,
        "a viewer shows another area",
    ),
    "a slit that is clipped": (
        LEFT + '<path d="M10 10h40v20h-40v-10h8v-.0005h-8z" clip-path="url(#c)"/>',
        199.996,
        [10, 10, 20, 30],
    ),
    "a stale use": (PLATE + '<use href="#gone"/>', 800),
    "text": (PLATE + "<text>A</text>", 800, None, "text and images are left out"),
}


def measures(domain):
    outline = domain.outline()
    (x, y), (p, q) = outline.start.T, outline.end.T
    return float((x * q - y * p).sum() / 2), [*domain.low.tolist(), *domain.high.tolist()]


def saved(folder, body, head=""):
    text = f'{head}<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 50">{body}</svg>'
    (folder / "a.svg").write_text(text)
    return folder / "a.svg"


@pytest.mark.parametrize("name", DRAWINGS)
def test_a_drawing_gives_what_it_shows(tmp_path, name):
    body, area, bounds, warning = (*DRAWINGS[name], None, None)[:4]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found, ends = measures(fk.load_geometry(saved(tmp_path, body)))
    assert found == pytest.approx(area)
    assert ends == pytest.approx(bounds or [10, 10, 50, 30])
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)


@pytest.mark.filterwarnings("error")
def test_the_rule_painted_takes_fills_and_strokes(tmp_path):
    saved(tmp_path, NESTED.format(""))
    problem = "domain: {file: {path: a.svg, rule: Painted}}\nforcing: -1\nboundary: 0"
    (tmp_path / "a.yaml").write_text(problem)
    assert measures(fk.load_problem(tmp_path / "a.yaml").domain)[0] == pytest.approx(800)
    ring = saved(tmp_path, f'<circle cx="12" cy="25" r="10" {PEN} transform="scale(2 1)"/>')
    assert measures(fk.load_geometry(ring, rule="painted"))[0] == pytest.approx(40 * math.pi, 1e-3)
    with pytest.raises(fk.InputError, match="rule must be one of painted"):
        fk.load_geometry(ring, rule="nonzero")


def test_a_dimensioned_outline_is_not_taken_for_its_arrowheads(tmp_path):
    arrow = f'<path d="M10 40h40" {PEN} stroke-width=".01"/><path d="M10 40l3 1v-2z"/>'
    path = saved(tmp_path, rect(10, 10, 40, 20, f'{PEN} id="part" stroke-width=".01"') + arrow)
    with pytest.raises(fk.InputError, match=r"open end.*`feature`"):
        fk.load_geometry(path)
    assert measures(fk.load_geometry(path, "part"))[0] == 800


def test_illustrators_entities_are_expanded(tmp_path):
    head = '<!DOCTYPE svg [<!ENTITY st0 "fill:none;">]>'
    path = saved(tmp_path, PLATE + rect(*SPOT, 'style="&st0;"'), head)
    assert measures(fk.load_geometry(path))[0] == 800


def test_an_unseen_shape_keeps_its_index_and_can_be_chosen(tmp_path):
    path = saved(tmp_path, rect(*SPOT, 'fill="none"') + PLATE)
    assert [measures(fk.load_geometry(path, index))[0] for index in (0, 1)] == [25, 800]


@pytest.mark.parametrize("seed", range(12))
def test_a_scribble_is_filled_by_its_winding_number(tmp_path, seed):
    rng, rule = np.random.default_rng(seed), ["nonzero", "evenodd"][seed % 2]
    corners = rng.integers(1, 9, (14, 2)) * 5
    points = " ".join(map(str, corners.ravel()))
    path = saved(tmp_path, f'<polygon points="{points}" fill-rule="{rule}"/>')
    x = rng.uniform(0, 50, (500, 2))
    rays = corners @ [1, 1j] - (x @ [1, 1j])[:, None]
    winding = np.round(np.angle(np.roll(rays, -1, 1) / rays).sum(1) / math.tau)
    inside = fk.load_geometry(path, rule="painted").distance(torch.from_numpy(x)) < 0
    assert np.array_equal(inside, (winding % 2 if seed % 2 else winding) != 0)
