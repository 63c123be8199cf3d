"""What a fit makes of a table from `pairs`, which may be undirected, bipartite or sampled.

`pairs` marks the table's attrs. A merge or a CSV file loses those, and stacking or filtering
keeps them when they no longer hold, so the rows have the last word.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dyadreg._design.build import FormulaDesign
from dyadreg._design.spec import Ends, Spec
from dyadreg._errors import InputError, listing
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term, expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.parse import effect_name
from dyadreg._formula.table import Table, as_floats, is_numeric
from dyadreg._rows.ids import code_units
from dyadreg._types import Floats, Mask

MARKS = "dyadreg.pairs"  # the key of a frame's attrs
TIE, WEIGHT = "tie", "weight"
_MERGED_WEIGHTS = ("weight_x", "weight_y")
_OUR_ENDS = Ends(("i",), ("j",))
_MANY_EFFECTS, _ROWS_FOR_EACH = 30, 50
Found = TypeVar("Found")


@dataclass(frozen=True)
class SampleOffset(Expression):
    """The log odds that sampling adds to a tie. The whole network's predictions lack it."""


@dataclass(frozen=True)
class Network:
    opened: Any  # a table, files or a stream
    is_stream: bool
    marks: Collection[str]
    has_our_ids: bool

    @classmethod
    def of(cls, opened: Any, is_stream: bool, attrs: Mapping[Any, Any], dyad: Any) -> Network:
        marks, ends = set(attrs.get(MARKS, ())), Ends.of(dyad)
        has_our_ids = {"i", "j"} <= set(opened.names)
        if has_our_ids and not (ends and {"i", "j"} <= set(ends.columns)):
            marks.discard("bipartite")  # these ends are other things, such as the units' groups
        return cls(opened, is_stream, marks, has_our_ids)

    def settled(self, spec: Spec) -> Spec:
        """With the weights or the offset that a sample needs."""
        if not spec.bipartite and ("undirected" in self.marks or self._has(TIE)):
            self._require_even_terms(spec)
        if not (self.marks or spec.bipartite) and self._has(TIE) and spec.dyad == _OUR_ENDS:
            self._require_one_set(spec)
        is_lost = WEIGHT not in self.opened.names and not spec.weights
        if is_lost and ("sampled" in self.marks or self._has_renamed_weights(spec)):
            raise InputError(
                f"The pairs without a tie were sampled, and their column {WEIGHT!r} is gone. Keep "
                "it, or name it with weights=. A merge renames it if the other table has one too."
            )
        is_suspect = self._has(WEIGHT) and (self._has(TIE) or not spec.weights)
        if is_suspect or ("sampled" in self.marks and WEIGHT in self.opened.names):
            return self._for_sample(spec)
        return spec

    def _has(self, name: str) -> bool:
        return self.has_our_ids and name in self.opened.names

    def _by_batch(
        self, spec: Spec, columns: list[str], task: Callable[[Table], Found]
    ) -> list[Found]:
        columns = list(dict.fromkeys(columns))
        if not self.is_stream:
            from dyadreg._design.inputs import load

            return [task(load(self.opened, columns, spec.uses)[0])]
        found: list[Found] = []
        source = self.opened.select(columns, spec.uses)
        source.collect(lambda batch, _: task(Table.of(batch)), found.append)
        return found

    def _has_renamed_weights(self, spec: Spec) -> bool:
        renamed = [name for name in _MERGED_WEIGHTS if self._has(name) and self._has(TIE)]

        def facts(table: Table) -> list[tuple[bool, bool]]:
            has_tie = np.abs(_numbers(table, TIE)) > 0
            columns = (_numbers(table, name) for name in renamed)
            return [((one > 1).any(), _are_sample_weights(one, has_tie)) for one in columns]

        if not renamed:
            return False
        above_one, as_made = np.array(self._by_batch(spec, [TIE, *renamed], facts)).T
        return bool((above_one.any(axis=1) & as_made.all(axis=1)).any())

    def _require_one_set(self, spec: Spec) -> None:
        """Among one set of units, `pairs` has rows with equal ids only for all of them."""

        def sides(table: Table) -> tuple[set[object], ...]:
            ids = _OUR_ENDS.read(table, False, 1)
            units, first, second = code_units(*ids, False, 1)
            is_equal = first == second
            for gaps in (one.missing for one in ids if one.missing is not None):
                is_equal &= ~gaps
            codes = first, second, first[is_equal]
            return tuple(set(map(str, units.labels[pd.unique(own)])) for own in codes)

        first, second, equal = (
            set[object]().union(*own)
            for own in zip(*self._by_batch(spec, ["i", "j"], sides), strict=True)
        )
        if equal and first != second:
            raise InputError(
                "These pairs look bipartite: i and j run over different ids, and some rows have "
                "the same id in both. If they number different things, pass bipartite=True. If "
                "they are one set of units, rename the columns i and j."
            )

    def _require_even_terms(self, spec: Spec) -> None:
        own = [(a, b) for a, b in spec.dyad.couples if a != b]
        opposites = {name: other for couple in own for name, other in (couple, couple[::-1])}
        terms = _sided_terms(spec, set(opposites))
        columns = [name for term in terms.values() for one in term for name in one.columns]
        if not terms or not set(columns) <= set(self.opened.names):
            return
        for name in filter(_is_sided, columns):
            opposites.setdefault(name, name[:-1] + {"i": "j", "j": "i"}[name[-1]])
        opposites = {a: b for a, b in opposites.items() if b in self.opened.names}
        ends = Ends(*zip(*own, strict=True))

        def tally(table: Table) -> Counter[object]:
            ids = ends.read(table, False, 1)
            _, first, second = code_units(*ids, False, 1)
            counts: dict[object, int] = {
                1: int((first < second).sum()),
                -1: int((first > second).sum()),
                0: int(np.isin(first, second).any()),
            }
            return Counter(
                counts | {k: not _is_even(v, table, opposites) for k, v in terms.items()}
            )

        wanted = [*ends.columns, *columns, *opposites.values()]
        found: Counter[object] = sum(self._by_batch(spec, wanted, tally), Counter())
        is_listed_once = (
            found[1] != found[-1]
            if "undirected" in self.marks
            else ends == _OUR_ENDS and found[0] and not found[-1]
        )
        if is_listed_once and (uneven := [name for name in terms if found[name]]):
            raise InputError(
                f"These pairs are undirected, so {listing(uneven)} would make the estimate depend "
                "on how the units are numbered. Treat both ends alike: `| unit()` for the units' "
                "effects, and total(a), absdiff(a) or min(a_i, a_j) for an attribute. For a row in "
                "each direction, make the pairs with directed=True. If the order of the ends has a "
                "meaning, rename the columns i and j, and clear the table's attrs."
            )

    def _for_sample(self, spec: Spec) -> Spec:
        outcome, given, names = spec.formula.outcome, spec.weights, self.opened.names
        own = outcome.text if outcome.bare and outcome.text in names else None
        tie = TIE if TIE in names else own
        other = given if given and WEIGHT not in given.columns else None

        def facts(table: Table) -> dict[str, float]:
            weights, ties, y = (_numbers(table, name) for name in (WEIGHT, tie, own))
            has_tie = np.abs(ties) > 0
            return {
                "largest": np.nanmax(weights, initial=1),
                "-least": np.nanmax(-weights[y == 0], initial=-np.inf),
                "sampled": ((weights != 1) & ~has_tie).sum(),
                "has_ties": has_tie.any(),
                "is_no_sample": not _are_sample_weights(weights, has_tie),
                "is_not_tie": not own or ((np.abs(y) > 0) & ((y != 1) | (weights != 1))).any(),
                "is_ignored": bool(other and not np.array_equal(other.evaluate(table), weights)),
            }

        columns = [WEIGHT, *filter(None, (tie, own)), *(other.columns if other else ())]
        try:
            batches = pd.DataFrame(self._by_batch(spec, columns, facts), dtype=float)
        except InputError:
            if "sampled" in self.marks:
                raise
            return spec  # the fit names the fault, if it uses that column
        found = batches.max()
        largest, is_as_made = float(found["largest"]), not found["is_no_sample"]
        if "sampled" in self.marks:
            is_sampled = largest > 1 or not is_as_made
        else:
            is_sampled = largest > 1 and is_as_made and bool(found["has_ties"])
        if not is_sampled:
            return spec
        if spec.lags:
            raise InputError(
                f"{spec.lags[0].text} would drop most sampled pairs, since each period has its own "
                "sample. Make the pairs without non_ties."
            )
        if found["is_ignored"]:
            raise InputError(
                "The pairs without a tie were sampled, and these weights leave that out. Multiply "
                f'them by the column {WEIGHT}, as in weights="{WEIGHT} * w".'
            )
        if given or spec.family.name != "logit" or found["is_not_tie"] or not is_as_made:
            weights = given or Expression(WEIGHT, bare=True)
            return replace(spec, weights=weights, weighted_non_ties=int(batches["sampled"].sum()))
        # The offset needs one rate. So a non-tie that was kept for its reverse is thinned to it.
        thinned = expression(f"max({WEIGHT} / {largest!r}, 1.0 * `{own}`)")
        thinned = replace(thinned, text=f"{WEIGHT} / {largest:g} where there is no tie")
        return replace(
            spec,
            weights=thinned if -found["-least"] < largest else None,
            offset=SampleOffset(
                f"log({largest:g}), for the sampled non-ties", source=f"log({largest!r})"
            ),
        )


def require_enough_non_ties(design: FormulaDesign) -> None:
    """Weights need many sampled rows for each effect: with 7, slopes are a tenth too steep."""
    spec = design.spec
    count = sum(effect.levels for effect in design.effects) + len(design.layout.names)
    is_thin = count >= _MANY_EFFECTS and spec.weighted_non_ties < _ROWS_FOR_EACH * count
    if is_thin and spec.request.debias is not False:
        raise InputError(
            f"{spec.weighted_non_ties:,} sampled non-ties are too few for {count:,} effects and "
            "terms, and would bias a weighted fit. Fit the ties by logit with no weights, which "
            "allows for the sample exactly, or use a larger non_ties. debias=False (--no-debias) "
            "gives the plain estimates, with their bias."
        )


def _are_sample_weights(weights: Floats, has_tie: Mask) -> bool:
    return bool(((weights == 1) | ((weights > 1) & ~has_tie)).all())


def _numbers(table: Table, name: str | None) -> Any:
    is_numbers = name is not None and is_numeric(table.series(name))
    return as_floats(table.series(name)) if name and is_numbers else np.full(table.rows, np.nan)


def _is_sided(name: str) -> bool:
    return name.endswith(("_i", "_j"))


def _sided_terms(spec: Spec, ids: set[str]) -> dict[str, Term]:
    """By name, less the factors that use neither end by itself."""
    formula = spec.formula
    terms = formula.exogenous + formula.instrumented + formula.instruments
    named = {":".join(factor.text for factor in term): term for term in terms}
    named |= {f"| {effect_name(term)}": term for term in formula.effects}
    named |= {one.text: (one,) for one in (formula.outcome, spec.weights, spec.offset) if one}

    def sided(term: Term) -> Term:
        names_the_pair = ids <= {factor.text for factor in term}
        return tuple(
            factor
            for factor in term
            if factor not in (UNIT, PAIR) and factor.columns
            if any(map(_is_sided, factor.variables))
            or (ids.intersection(factor.variables) and not names_the_pair)
        )

    found = {name: sided(term) for name, term in named.items()}
    if spec.where and any(map(_is_sided, spec.where.variables)):
        found[spec.where.text] = (spec.where,)
    return {name: term for name, term in found.items() if term}


def _is_even(term: Term, table: Table, opposites: Mapping[str, str]) -> bool:
    """Whether its values stay when the two ends change places."""
    columns = {name for factor in term for name in factor.columns}
    if any(_is_sided(name) and name not in opposites for name in columns):
        return False
    tables = (
        Table.of({name: table.series(names.get(name, name)) for name in columns})
        for names in (dict[str, str](), opposites)
    )
    try:
        there, back = ([_values(factor, one) for factor in term] for one in tables)
    except InputError:  # it needs other rows, or the fit will name the fault
        return all(opposites.get(name, name) in columns for name in columns)
    if all(is_numeric(one) for one in there + back):
        first, second = (np.prod([as_floats(one) for one in own], axis=0) for own in (there, back))
        return bool(np.allclose(first, second, 1e-6, 1e-12, equal_nan=True))
    return all(
        one.astype(object).equals(other.astype(object))
        for one, other in zip(there, back, strict=True)
    )


def _values(factor: Expression, table: Table) -> pd.Series:
    if factor.uses_other_rows or factor.uses_pairs:
        raise InputError(factor.text)
    value = factor.evaluate(table)
    if isinstance(value, Categories) or factor.is_label:
        return pd.Series(value.values if isinstance(value, Categories) else value).astype(object)
    return pd.Series(np.ravel(value)) if np.ndim(value) > 1 else pd.Series(value)
