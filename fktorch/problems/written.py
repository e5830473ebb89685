"""From `equations` and `definitions` to the terms from which a `Problem` is built."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.calculus import expanded
from fktorch.formulas.symbolic.language import MORE_FUNCTIONS
from fktorch.formulas.symbolic.spelling import spelled
from fktorch.geometry.domain import Domain
from fktorch.problems.extent import sample_region
from fktorch.problems.parameters import ranges_of
from fktorch.problems.system.reduction import short_form
from fktorch.problems.system.stand_in import stand_in
from fktorch.problems.system.system import System
from fktorch.problems.system.unknowns import Unknown, by_name, read_unknowns
from fktorch.problems.system.vocabulary import Setting, Vocabulary, without_code
from fktorch.randomness import make_generator, uniform

#: The short forms of one equation's terms, and the keys that only such an equation can have.
_TERMS = ("forcing", "diffusion", "correlation", "drift", "absorption", "conductivity", "capacity")
_TERMS += ("source", "materials", "point_sources", "potential")  # type: ignore[assignment]
_SCALAR_ONLY = ("obstacle", "infinity", "singular_points", "dates", "jumps")
_FORMULAS = (*_TERMS, "boundary", "exact", "time", "obstacle", "guess", "dates", "jumps")
_NEW = re.compile(rf"\b(?:{'|'.join(MORE_FUNCTIONS)})\s*\(", re.IGNORECASE)


class Lowered(NamedTuple):
    """A short form's arguments; if that only stands in, the system; and else the names in it."""

    arguments: dict[str, Any]
    system: System | None
    #: Its `unknowns` and `definitions`, for formulas that are given later.
    names: dict[str, Any]


def lowered(
    given: dict[str, Any], setting: Setting, region: Domain | Tensor | None, horizon: float | None
) -> Lowered:
    """`given` holds those arguments of a `Problem` that were not left out."""
    rest = {k: v for k, v in given.items() if k not in ("equations", "unknowns", "definitions")}
    if "equations" not in given:
        words = Shorthand(setting, given.get("unknowns"), given.get("definitions"))
        changed = {key: words.rewritten(key, rest[key]) for key in _FORMULAS if key in rest}
        level = rest.get("normalize")
        if isinstance(level, Mapping) and list(level) == [words.unknown.name]:
            changed["normalize"] = level[words.unknown.name]
        return Lowered(rest | changed, None, words.describe())
    clash = [key for key in _TERMS if key in given]
    if clash:
        raise InputError(f"{clash[0]} cannot go with equations; write that term in the equation")
    clash = [key for key in ("maximize", "minimize") if key in given]
    if clash:
        raise InputError(
            f"{clash[0]} cannot go with equations; state the terms as diffusion, drift, absorption "
            "and forcing"
        )
    system = System(setting, given)
    system.parts = [
        part._replace(where=plain_text(system.words, f"{part.label}: where", part.where))
        for part in system.parts
    ]
    tables = _tables(system, region, horizon)
    form = short_form(system, tables)
    if form is None and (clash := [key for key in _SCALAR_ONLY if key in given]):
        raise InputError(
            f"{clash[0]} needs one real equation that is linear in its second derivatives, and of "
            "the first order in time"
        )
    terms = form or stand_in(system, tables, horizon)
    initial = terms.pop("initial")
    terms["time"] = horizon and {"horizon": horizon, "initial": initial}
    if "obstacle" in rest:
        terms["obstacle"] = plain_text(system.words, "obstacle", rest["obstacle"])
    arguments = {key: value for key, value in (rest | terms).items() if value is not None}
    if form is None:
        return Lowered(arguments, system, {})
    kinds = {system.unknowns[0].name: "scalar"}
    words = Shorthand(setting, kinds, given.get("definitions"))
    arguments |= {key: words.rewritten(key, rest[key]) for key in ("dates", "jumps") if key in rest}
    return Lowered(arguments, None, words.describe())


class Shorthand:
    """The names that a short form's formulas may use beyond a plain formula's."""

    def __init__(self, setting: Setting, unknowns: Any, definitions: Any) -> None:
        named = list(unknowns) if isinstance(unknowns, Mapping) else []
        plain = len(named) == 1 and unknowns[named[0]] == "scalar"
        found = read_unknowns(unknowns, named if plain else (), setting.domain.dim)
        self.unknown = found[0] if found else Unknown("u", "scalar", range(1))
        self._definitions = definitions
        self.words = Vocabulary(setting, [self.unknown], definitions, ["u"])

    def rewritten(self, label: str, given: Any) -> Any:
        """With every formula in it as a plain one, and `{NAME: …}` as its one entry."""
        if label.endswith(("name", "domain", "draw")):
            return given
        if isinstance(given, Mapping):
            if label.endswith(("value", "flux", "initial", "exact", "guess")):
                entries = by_name(label, given, [self.unknown])
                return self.rewritten(label, entries.get(self.unknown))
            return {key: self.rewritten(f"{label}: {key}", each) for key, each in given.items()}
        if isinstance(given, list | tuple):
            numbered = enumerate(given, label == "boundary")
            form = "{} part {}" if label == "boundary" else "{}[{}]"
            return [self.rewritten(form.format(label, n), each) for n, each in numbered]
        return plain_text(self.words, label, given)

    def describe(self) -> dict[str, Any]:
        """No Python function is kept."""
        return {
            "unknowns": None if self.unknown.name == "u" else {self.unknown.name: "scalar"},
            "definitions": without_code(self._definitions),
        }


def uses_more(words: Vocabulary, given: Any) -> bool:
    """Whether it is a formula with a name or a function that a plain one does not have."""
    own = {*words.language.meanings, "eye", "normal"} - {*words.setting.parameters, "u", "grad"}
    own -= {each.name for each in words.setting.free}
    text = given if isinstance(given, str) else ""
    return bool(_NEW.search(text) or own & set(re.findall(r"\b[A-Za-z]\w*", text)))


def plain_text(words: Vocabulary, label: str, given: Any) -> Any:
    """A formula as one that a `Field` can read, or a list of them. Anything else stays."""
    if not uses_more(words, given):
        return given
    array = words.read(label, given)
    try:
        texts = [spelled(node) for node in expanded([number.real for number in array.numbers])]
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if len(array.shape) == 2:
        return [texts[n : n + array.shape[1]] for n in range(0, len(texts), array.shape[1])]
    return texts if len(texts) > 1 else texts[0]


def _tables(system: System, region: Domain | Tensor | None, horizon: float | None) -> Any:
    """Some points where the solution is wanted, at any times and parameters."""
    domain, generator = system.setting.domain, make_generator(0, "written")
    if region is None and not domain.bounded:
        x = system.words.points
    else:
        x = sample_region(domain if region is None else region, domain, 67, generator)
    ends = ([(0, horizon)] if horizon else []) + list(ranges_of(system.setting.parameters).values())
    low, high = x.new_tensor(ends).view(-1, 2).T
    return system.tables(x, low.lerp(high, uniform(generator, len(x), len(low))) if ends else None)
