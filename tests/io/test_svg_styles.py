"""Colours, variables, font sizes, ids, clips and masks mean what they do in a viewer."""

import math
import time
import warnings

import pytest

import fktorch as fk

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")


def rect(x, y, width, height, more=""):
    return f'<rect x="{x}" y="{y}" width="{width}" height="{height}" {more}/>'


def notched(colour, head=""):
    """The plate, of area 800, with a patch over 100 of it and over 100 beside it."""
    return head + PLATE + rect(40, 15, 20, 10, f'style="fill: {colour}"')


def masked(settings, content, around=""):
    mask = f'<mask id="m" {settings}>{content}</mask>'
    return f'<g {around}>{mask}</g><g mask="url(#m)">{PLATE}</g>'


def clipped(around, user=""):
    ring = '<clipPath id="c"><path d="M0 0h99v99H0z M20 15h5v5h-5z"/></clipPath>'
    return f'<g {around}>{ring}</g><g clip-path="url(#c)" {user}>{PLATE}</g>'


PLATE, WHITE = rect(10, 10, 40, 20), rect(0, 0, 100, 100, 'fill="white"')
ALPHA, USER = 'style="mask-type:alpha"', 'maskUnits="userSpaceOnUse"'
RING = rect(20, 15, 10, 10, 'stroke="black" stroke-width="4"')
FRAME = rect(1, 1, 98, 98, 'fill="none" stroke="black"')

DRAWINGS = {
    "two themes": (notched("light-dark(#fff, var(--dark, #121212))"), 700),
    "two themes, dark on paper": (notched("light-dark(rgb(9, 9, 9), white)"), 900),
    "white without commas": (notched("rgb(255 255 255)"), 700),
    "white by hue": (notched("hsl(0deg 0% 100%)"), 700),
    "white by lightness": (notched("oklch(1 0 0)"), 700),
    "white for a printer": (notched("#fff icc-color(press, 0, 0, 0, 0)"), 700),
    "clear without commas": (notched("rgb(0 0 0 / 0)"), 800),
    "clear by hue": (notched("hwb(0 0% 0% / 0%)"), 800),
    "clear in hex": (notched("#1230"), 800),
    "a colour that is none": (notched("color()"), 900),
    "a variable": (notched("var(--A)", "<style>svg{--A:var(--b);--b:#fff;--a:red}</style>"), 700),
    "a variable's default": (notched("var(--a, none)"), 800),
    "variables in a cycle": (notched("var(--a, #fff)", "<style>svg{--a:var(--a)}</style>"), 700),
    "a variable of a web page": (
        '<path d="M10 20h40" fill="none" stroke="var(--ink)" stroke-width="20"/>',
        800,
    ),
    "a clip rule from around the clip": (clipped('clip-rule="evenodd"'), 775),
    "a clip rule from a sheet": (
        "<style>.a{clip-rule:evenodd}</style>" + clipped('class="a"'),
        775,
    ),
    "no clip rule from what is clipped": (clipped("", 'clip-rule="evenodd"'), 800),
    "a mask's fill from around it": (masked("", rect(0, 0, 20, 99), 'fill="white"'), 200),
    "a stroke in an alpha mask": (masked(ALPHA, RING, 'fill="none"'), 160),
    "a stroke and a fill in an alpha mask": (masked(ALPHA, RING), 196),
    "a clear fill in an alpha mask": (
        masked(ALPHA, rect(0, 0, 20, 99) + rect(0, 0, 99, 99, 'fill-opacity="0"')),
        200,
    ),
    "a mask's region": (masked(f'{USER} x="0" y="0" width="30" height="99"', WHITE), 400),
    "a mask's region in percent": (masked(f'{USER} x="20%"', WHITE), 600),
    "a mask's region by shares": (masked('x="0" width=".25"', WHITE), 200),
    "a mask's region, which starts before the shape": (masked('width=".5"', WHITE), 320),
    "a mask's region that just holds a disc": (
        f'<mask id="m" x="0" y="0" width="1" height="1">{WHITE}</mask>'
        '<g mask="url(#m)"><circle cx="50" cy="50" r="20" transform="rotate(10 50 50)"/></g>',
        400 * math.pi,
    ),
    "outlines that cross only where they are masked": (
        f'{FRAME}<mask id="m" fill="white">{rect(9, 9, 5, 5)}</mask>'
        + rect(0, 5, 50, 50, 'mask="url(#m)"'),
        98**2 - 25,
    ),
    "one id for two shapes": (
        f'<defs><g id="a">{PLATE}</g><circle id="a" r="9"/></defs><use href="#a"/>',
        800,
    ),
    "one id for two clips": (
        "".join(f'<clipPath id="c">{rect(0, 0, width, 99)}</clipPath>' for width in (20, 30))
        + f'<g clip-path="url(#c)">{PLATE}</g>',
        200,
    ),
    "one id for two masks": (masked('x="0" width=".25"', WHITE) + '<mask id="m"/>', 200),
    "em": (rect(0, 0, "2em", 10, 'font-size="10"'), 200),
    "em by default": (rect(0, 0, "2em", 10), 320),
    "em of em": (
        '<g font-size="10"><g font-size="150%">'
        + rect(0, 0, "2em", 10, 'font-size="2em"')
        + "</g></g>",
        600,
    ),
    "em from a font": (rect(0, 0, "2em", 10, 'style="font: 700 5px/2 serif"'), 100),
    "em where it is used": (
        f'<defs><g id="a">{rect(0, 0, "2em", 10)}</g></defs><use href="#a" font-size="5"/>',
        100,
    ),
    "em where it is stated": (
        '<g font-size="10" stroke-width="2em" fill="none" stroke="black">'
        '<path d="M10 20h40" font-size="1"/></g>',
        800,
    ),
    "rem": ("<style>svg{font-size:5px}</style>" + rect(0, 0, "2rem", 10, 'font-size="9"'), 100),
}


def area(folder, body, **options):
    text = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 100">{body}</svg>'
    (folder / "a.svg").write_text(text)
    outline = fk.load_geometry(folder / "a.svg", **options).outline()
    (x, y), (p, q) = outline.start.T, outline.end.T
    return float((x * q - y * p).sum() / 2)


@pytest.mark.parametrize("name", DRAWINGS)
def test_a_drawing_has_its_area(tmp_path, name):
    body, expected = DRAWINGS[name]
    assert area(tmp_path, body) == pytest.approx(expected, 1e-4)


def styled(sheet, media=""):
    return f'<style media="{media}">{sheet}</style>{PLATE}' + rect(60, 60, 10, 10, 'class="a"')


BACKDROP, HIDE = rect(0, 0, "100%", "100%", 'fill="teal" id="b"'), ".a { display: none }"
HOLE = rect(30, 30, 40, 40, 'fill="white"')
CLIP = '<clipPath id="C">{}</clipPath><g style="clip-path: URL(#C)">{}</g>'

NOTED = {
    "a backdrop": (BACKDROP + PLATE, 800, "backdrop"),
    "a white backdrop": (BACKDROP.replace("teal", "white") + PLATE, 800, None),
    "a backdrop alone": (BACKDROP, 10000, None),
    "a backdrop with a hole": (BACKDROP + HOLE, 8400, None),
    "a masked backdrop": (
        f'<mask id="m">{WHITE}{PLATE}</mask><g mask="url(#m)">{BACKDROP}</g>',
        9200,
        None,
    ),
    "a clipped backdrop": (CLIP.format(HOLE, BACKDROP) + rect(0, 0, 5, 5), 1625, "paints it"),
    "a backdrop clipped to the page": (CLIP.format(WHITE, BACKDROP + PLATE), 800, "backdrop"),
    "a sheet for print": (styled(HIDE, "Print"), 900, None),
    "a sheet for both": (styled(HIDE, "print, only screen"), 800, None),
    "a sheet not for print": (styled(HIDE, "not print"), 800, None),
    "a sheet for wide screens": (styled(HIDE, "screen and (min-width: 9px)"), 900, "min-width"),
    "a light theme": (styled(f"@media (prefers-color-scheme: Light) {{{HIDE}}}"), 800, None),
    "a dark theme": (styled(f"@media (prefers-color-scheme: dark) {{{HIDE}}}"), 900, None),
    "nested at-rules": (styled(f"@layer a {{ @media all {{{HIDE}}} }}"), 900, "@layer"),
    "a harmless at-rule": (styled("@supports (a: b) { .a { cursor: help } }"), 900, None),
    "keywords in capitals": (styled(".a { visibility: Visible; mask: NONE }"), 900, None),
    "bad selectors": (styled("*:lang() {fill: none} :lang(a (b)) {fill: none}" + HIDE), 800, None),
}


@pytest.mark.parametrize("name", NOTED)
def test_what_is_left_out_in_doubt_is_noted(tmp_path, name):
    body, expected, note = NOTED[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert area(tmp_path, body) == pytest.approx(expected)
    assert [note in str(each.message) for each in caught] == ([True] if note else [])


def test_a_backdrop_is_painted_and_takes_no_shapes_index(tmp_path):
    assert area(tmp_path, BACKDROP + PLATE + HOLE, rule="painted") == pytest.approx(8400)
    assert [area(tmp_path, BACKDROP + PLATE, feature=each) for each in (0, "b")] == [800, 10000]


def test_a_stroke_too_wide_to_compute_is_refused(tmp_path):
    with pytest.raises(fk.InputError, match="line 1, <rect>: its stroke-width is too large"):
        area(tmp_path, rect(0, 0, 9, 9, 'stroke="red" stroke-width="1e308"'), rule="painted")


def test_variables_that_double_each_other_are_void(tmp_path):
    doubling = "".join(f"--v{i + 1}: var(--v{i}) var(--v{i});" for i in range(60))
    sheet = f"<style>svg {{ --v0: red; {doubling} }}</style>"
    start = time.process_time()
    assert area(tmp_path, notched("var(--v60, white)", sheet)) == pytest.approx(700)
    assert time.process_time() - start < 5


def test_styles_nested_without_end_are_refused(tmp_path):
    with pytest.raises(fk.InputError, match="nested too deeply"):
        area(tmp_path, notched("var(--a," * 5000))


def test_a_mask_with_an_unreadable_region_is_named(tmp_path):
    with pytest.raises(fk.InputError, match="line 1, <mask>: cannot read width"):
        area(tmp_path, masked('width="wide"', WHITE))
