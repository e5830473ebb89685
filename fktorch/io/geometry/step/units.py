"""The unit of length of a STEP file. Open CASCADE converts from it, but does not name it."""

import re
from collections import Counter

from fktorch.errors import InputError

#: What Open CASCADE assumes where a file states none.
MILLIMETRE = 1e-3
_PREFIXES = {"$": 1, "KILO": 1e3, "HECTO": 1e2, "DECA": 10, "DECI": 0.1, "CENTI": 1e-2}
_PREFIXES |= {"MILLI": 1e-3, "MICRO": 1e-6, "NANO": 1e-9, "PICO": 1e-12}
_SOLIDS = "BREP_SHAPE_REPRESENTATION"
#: A foot may be stated in inches, and those in millimetres.
_MOST_CONVERSIONS = 8


def length_units(text: str) -> list[float]:
    """In metres, those that the file's shapes are stated in, with the commonest first."""
    if "/*" in text:
        text = re.sub(r"'[^']*'|/\*.*?\*/", "", text, flags=re.S)
    entities = {
        number: body
        for entity in text.split(";")
        if "UNIT" in entity or _SOLIDS in entity
        for number, _, body in ["".join(entity.split()).partition("=")]
    }
    # Notes and sketches have contexts too, and those may be in other units than the solids.
    solids = (body for body in entities.values() if _SOLIDS in body)
    contexts = [entities.get(body.rpartition(",")[2].rstrip(")"), "") for body in solids]
    used = Counter(
        _metres(number, entities)
        for body in (contexts if any(contexts) else entities.values())
        for context in re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\(([^)]*)", body)
        for number in context.split(",")
        if "LENGTH_UNIT" in entities.get(number, "")
    )
    return [unit for unit, _ in used.most_common()] or [MILLIMETRE]


def _metres(number: str, entities: dict[str, str]) -> float:
    factor = 1.0
    for _ in range(_MOST_CONVERSIONS):
        body = entities.get(number, "")
        si = re.search(r"SI_UNIT\(\.?(\$|\w+)\.?,\.METRE", body)
        if si and si[1] in _PREFIXES:
            return float(f"{factor * _PREFIXES[si[1]]:.12g}")
        named = re.search(r"CONVERSION_BASED_UNIT\([^#]*(#\d+)", body)
        pattern = r"UNIT\((?:\w+\()?(\d+\.?\d*(?:E[-+]?\d+)?)\)?,(#\d+)"
        measure = named and re.search(pattern, entities.get(named[1], ""), re.I)
        if not measure or not float(measure[1]):
            break
        factor, number = factor * float(measure[1]), measure[2]
    raise InputError("its unit of length cannot be read; export it again")
