"""Where a new record falls short of a released one."""

import math
from decimal import Decimal

import numpy as np

TOLERANCE = 1e-5  # of a standard error

_SENTENCES = ("warnings", "advice", "notes")
_FREE_TEXT = ("version", "note")
_TEST_LISTS = ("tests", "first_stages")
_OF_THE_JACKKNIFE = ("effective_units", "within_pair_share", "largest_unit_share")
_IN_ERRORS = ("estimate", "std_error", "conf_low", "conf_high")


def differences(old, new, path="record"):
    """One line for each difference. Whatever only the new record has is allowed."""
    if type(old) is not type(new):
        yield f"{path}: {old!r} became {new!r}"
    elif isinstance(old, dict) and old.keys() == {"values", "scale"}:
        yield from _arrays(old, new, path)
    elif isinstance(old, dict):
        for key in old:
            if key in new:
                yield from _entry(old, key, new[key], f"{path}.{key}")
            else:
                yield f"{path}.{key} is missing"
    elif isinstance(old, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{place}]")
    elif isinstance(old, float):
        # Diagnostics and degrees of freedom are ratios of up to eighth powers of errors.
        yield from _near(old, new, 10 * TOLERANCE * max(abs(old), 1e-3), path)
    elif old != new:
        yield f"{path}: {old!r} became {new!r}"


def _entry(parent, key, new, path):
    old = parent[key]
    if old is None and key in _OF_THE_JACKKNIFE:
        return  # a model may gain a jackknife
    if type(old) is not type(new):
        yield from differences(old, new, path)
    elif key in _SENTENCES:
        unwarranted = key == "warnings" and new and not old
        if unwarranted or not all(isinstance(sentence, str) for sentence in new):
            yield f"{path}: {old!r} became {new!r}"
    elif key == "caveats":
        yield from differences(_types(old), _types(new), path)
    elif key in _TEST_LISTS:
        yield from differences(_by_name(old), _by_name(new), path)
    elif key == "dropped" and old != new:
        yield f"{path}: {old!r} became {new!r}"
    elif key == "printed":
        yield from _printed(old, new, path)
    elif key == "se":
        yield from differences(_on_own_scale(old), _on_own_scale(new), path)
    elif isinstance(old, float) and (scale := _scale(parent, key)) is not None:
        yield from _near(old, new, TOLERANCE * scale, path)
    elif key not in _FREE_TEXT:
        yield from differences(old, new, path)


def _scale(row, key):
    """How far a figure can move if the estimates and errors move by one standard error."""
    if key in _IN_ERRORS:
        return _standard_error(row)
    if key == "p_value":
        return 2 * math.sqrt(row.get("df") or 1)
    if key == "statistic" and row.get("df"):
        root = math.sqrt(row[key])
        return 2 * (root + TOLERANCE) * (math.sqrt(row["df"]) + root)
    if key == "statistic":
        return 1 + abs(row[key])
    return None


def _standard_error(row):
    """The headline's, which the statistic reveals; failing that, the least that is defined."""
    if row.get("statistic"):
        return abs(row["estimate"] / row["statistic"])
    return min(error for error in row["se"].values() if error)


def _near(old, new, allowed, path):
    if not abs(new - old) <= allowed:
        yield f"{path}: {old!r} became {new!r}, and may move by {allowed:.2g}"


def _arrays(old, new, path):
    before, after = (np.array(each["values"], dtype=float) for each in (old, new))
    allowed = TOLERANCE * np.array(old["scale"], dtype=float)
    if before.shape != after.shape or not np.all(
        (np.abs(after - before) <= allowed) | (np.isnan(before) & np.isnan(after))
    ):
        yield f"{path}: {old['values']!r} became {new['values']!r}"


def _on_own_scale(errors):
    return {kind: {"values": error, "scale": error} for kind, error in errors.items()}


def _types(mapping):
    return {key: type(value) for key, value in mapping.items()}


def _by_name(tests):
    names = ("type", "term", "hypothesis", "kind")
    return {" / ".join(test[name] for name in names if name in test): test for test in tests}


def _half_digit(text):
    return 0.5 * 10.0 ** Decimal(text).as_tuple().exponent


def _printed(old, new, path):
    """Each side may be off by its own rounding, unless the new one is too coarse to read."""
    for term, cells in old.items():
        for head, before in cells.items():
            after = new.get(term, {}).get(head)
            if after is None:
                yield f"{path}.{term}.{head} is missing"
            elif after != before:
                error = float(cells["dyadic"])
                allowed = _half_digit(before) + min(_half_digit(after), error / 20)
                allowed += TOLERANCE * error
                yield from _near(float(before), float(after), allowed, f"{path}.{term}.{head}")
