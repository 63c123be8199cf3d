"""A formula call, checked: its terms, and the columns that name each row's units and clusters."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dyadreg import _native as native
from dyadreg._engine.bias import require_correctable
from dyadreg._engine.design import Description, Need, Request, capability_with_refits
from dyadreg._errors import InputError
from dyadreg._formula import functions, parse
from dyadreg._formula.expression import Expression, GivenArray, expression
from dyadreg._formula.other_rows import joint_keys
from dyadreg._formula.parse import Formula
from dyadreg._formula.syntax import (
    called,
    column_of,
    columns_in,
    method,
    shown,
    takes_neighbours,
    walk,
)
from dyadreg._formula.table import Table, is_column
from dyadreg._inference.kinds import Vcov, request
from dyadreg._native.records import Family
from dyadreg._rows.ids import IdColumn, RowIds, holds_numbers, read_dyad
from dyadreg._rows.texts import is_plain_text

if TYPE_CHECKING:
    from dyadreg._read import Uses
_JOINT = "/"
_BY_IDS = (
    'For the clusters by id of other programs, use vcov: "oneway" for the first id, "twoway" for '
    'both, "pair" or "ordered_pair".'
)
_BY = ast.Sub, ast.Div


@dataclass(frozen=True, kw_only=True)
class Spec:
    family: Family
    formula: parse.Formula
    dyad: Ends
    cluster: Ends | None
    time: Ends | None
    bipartite: bool
    weights: Expression | None
    offset: Expression | None
    where: Expression | None
    request: Request
    threads: int
    weighted_non_ties: int = 0  # of a table that has only a sample of them
    groupings: tuple[Expression, ...] = ()  # that part the rows used, and drop none

    @classmethod
    def checked(
        cls,
        family: Family,
        formula: parse.Formula,
        *,
        columns: Collection[Any],
        in_batches: bool,
        threads: int,
        dyad: Any,
        cluster: Any,
        time: Any,
        debias: Any,
        weights: Any,
        where: str | None,
        vcov: Vcov,
        tolerance: float | None,
        bipartite: bool,
        progress: bool | None,
        offset: Any = None,
    ) -> Spec:
        """`columns` are the data's names."""
        if formula.instrumented and family.name not in ("ols", "poisson"):
            raise InputError(
                f"Instruments are available for ols and poisson, but not for {family.name}."
            )
        if debias is not None:
            require_correctable(debias, bool(formula.instrumented) and family.linear)
        if debias and formula.is_effects_alone:
            raise InputError("debias corrects the terms' coefficients, and this model has none.")
        ends = dyad_ends(dyad, bool(bipartite))
        condition = None if where is None else expression(where, "condition", "where condition")
        if time is None and formula.cohorts:
            time = _periods_of(formula.cohorts, condition)
        spec = cls(
            family=family,
            formula=formula,
            dyad=ends,
            cluster=cluster_ends(cluster, ends, columns),
            time=_time_column(time, ends, columns),
            bipartite=bool(bipartite),
            weights=_per_row(weights, "weights", columns),
            offset=_per_row(offset, "offset", columns),
            where=condition,
            request=request(vcov, capability_with_refits(family), progress, tolerance, debias),
            threads=threads,
        )
        spec.require_computable(columns, in_batches)
        if not all(used.bare for used in spec.values):
            require_known_scales(formula, spec.offset)
        return spec

    def require_computable(self, columns: Collection[Any], in_batches: bool = False) -> None:
        for used in self.expressions:
            used.refuse_foreign_names(columns)
        if self.lags and self.time is None:
            raise InputError(
                f'{self.lags[0].text} needs the column of periods, such as time="year" (--time).'
            )
        if self.bipartite and any(used.uses_reverse for used in self.expressions):
            raise InputError("reverse() needs a row from j to i, and a bipartite pair has none.")
        if in_batches:
            self._require_batchwise()

    @property
    def needs_whole_rows(self) -> bool:
        """Whether sums over batches are not enough."""
        has_downdates = self.family.linear and not self.formula.instrumented
        has_moments = self.formula.instrumented and not self.family.linear
        return bool(self.formula.effects or self.formula.cohorts or has_moments) or (
            Need.REFITS in self.request.needs and not has_downdates
        )

    def _require_batchwise(self) -> None:
        for used in self.expressions:
            if isinstance(used, GivenArray):
                raise InputError(
                    f"For data in batches, {used.argument} must be a column or an expression."
                )
            if used.uses_other_rows or not used.is_row_wise:
                depends = "depends" if used.uses_other_rows else "may depend"
                raise InputError(
                    f"{used.text} {depends} on the other rows, so each batch would get its own "
                    "version. Compute it beforehand as a column, or load the data into memory."
                )

    @property
    def values(self) -> list[Expression]:
        """The expressions that a row needs, if it is to be used."""
        formula = self.formula
        terms = formula.exogenous + formula.instrumented + formula.instruments
        factors = [factor for term in terms for factor in term] + formula.effect_factors
        extras = [extra for extra in (self.weights, self.offset) if extra]
        return list(dict.fromkeys([formula.outcome, *factors, *extras]))

    @property
    def expressions(self) -> list[Expression]:
        return [*self.values, *filter(None, [self.where]), *self.groupings]

    @property
    def lags(self) -> list[Expression]:
        return [used for used in self.expressions if used.uses_periods]

    @property
    def lags_outcome(self) -> bool:
        own = set(self.formula.outcome.columns)
        return any(
            own & factor.lagged_columns for term in self.formula.exogenous for factor in term
        )

    @property
    def id_columns(self) -> list[str]:
        return list(dict.fromkeys(name for ends in self._ends for name in ends.columns))

    @property
    def columns(self) -> list[str]:
        others = (name for used in self.expressions for name in used.columns)
        return list(dict.fromkeys([*self.id_columns, *others]))

    def read_ids(self, table: Table, threads: int) -> RowIds:
        ids: RowIds = {}
        ids["first"], ids["second"] = self.dyad.read(table, self.bipartite, threads)
        if self.cluster:
            ids["first_cluster"], ids["second_cluster"] = self.cluster.read(table, False, threads)
        if self.time:
            ids["periods"] = self.time.read(table, False, threads)[0]
        return ids

    @property
    def _ends(self) -> list[Ends]:
        return [ends for ends in (self.dyad, self.cluster, self.time) if ends]

    @property
    def uses(self) -> Uses:
        """How a file's columns are to be read."""
        labels: set[str] = set()
        numbers: set[str] = set()
        for used in self.expressions:
            labels.update(used.label_columns)
            numbers.update(set(used.columns) - used.label_columns)
        matched = self._ends[1:] if self.bipartite else self._ends
        couples = [couple for ends in matched for couple in ends.couples]
        whole = {name for name in self.dyad.whole if name}
        # The formula sees a part of an id, a cluster or a period as it would see any other column.
        # The same part at the other end is then read alike.
        for names in (labels, numbers):
            names.update(*[couple for couple in couples if names & set(couple) - whole])
        ids = whole | set(self.id_columns) - labels - numbers
        return {"ids": ids, "labels": labels - numbers - ids, "couples": couples}

    def describe(self, notes: tuple[str, ...], warnings: tuple[str, ...]) -> Description:
        is_used = any(used.uses_other_rows for used in self.expressions)
        if self.time and not is_used and self.cluster != self.time:
            way = f'cluster="{self.time.names[0]}"'
            notes += (f"No variance here allows for shocks to periods. For that, give {way}.",)
        return Description(
            model=self.family.name,
            formula=self.formula.text,
            outcome=self.formula.outcome.text,
            dyad=self.dyad.names,
            cluster=self.cluster.names if self.cluster else None,
            time=self.time.names[0] if self.time else None,
            weights=self.weights.text if self.weights else None,
            offset=self.offset.text if self.offset else None,
            where=self.where.text if self.where else None,
            notes=tuple(dict.fromkeys(notes)),
            warnings=warnings,
        )


def _periods_of(cohorts: Expression, where: Expression | None) -> str | None:
    """The column that sunab() names, if it or the condition needs the periods."""
    assert isinstance(cohorts.tree, ast.Call)
    is_needed = cohorts.uses_periods or (where and where.uses_periods)
    return column_of(cohorts.tree.args[1]) if is_needed else None


def _time_column(time: Any, dyad: Ends, columns: Collection[Any]) -> Ends | None:
    if time is None:
        return None
    if not isinstance(time, str):
        raise InputError('time must name the column of periods, as in time="year".')
    if time not in columns and not time.isidentifier():
        raise InputError(f"time must name a column, and {time!r} is none. Make it one first.")
    if time in dyad.whole:
        raise InputError(f"time names {time!r}, which holds the ids of one end. Name the periods.")
    return Ends((time,), (time,))


def grouping(text: Any, argument: str, columns: Collection[Any]) -> Expression:
    if not isinstance(text, str):
        raise InputError(f"{argument} must be a column's name or an expression, not {text!r}.")
    return (
        Expression(text, "label", True) if text in columns else expression(text, "label", argument)
    )


def _per_row(value: Any, name: str, columns: Collection[Any]) -> Expression | None:
    """A weight or an offset: a column's name, an expression, or an array."""
    if value is None:
        return None
    if not isinstance(value, str):
        if not is_column(value):
            raise InputError(f"{name} must be a column's name, an expression, or an array.")
        return GivenArray(f"({name} array)", bare=True, argument=name, values=value)
    return Expression(value, bare=True) if value in columns else expression(value, what=name)


IdColumns: TypeAlias = str | list[str] | tuple[str, ...]


@dataclass(frozen=True)
class Ends:
    first: tuple[str, ...]
    second: tuple[str, ...]

    @classmethod
    def of(cls, given: Any) -> Ends | None:
        """None unless it is two ends, each a name or a list of different names."""
        if not isinstance(given, list | tuple) or len(given) != 2:
            return None
        ends = [tuple(end) if isinstance(end, list | tuple) else (end,) for end in given]
        are_names = all(isinstance(name, str) for end in ends for name in end)
        return cls(*ends) if are_names and all(0 < len(e) == len(set(e)) for e in ends) else None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.first + self.second))

    @property
    def names(self) -> tuple[str, str]:
        return _JOINT.join(self.first), _JOINT.join(self.second)

    @property
    def whole(self) -> tuple[str | None, str | None]:
        """For each end, its column, if one column is the whole id."""
        first, second = (end[0] if len(end) == 1 else None for end in (self.first, self.second))
        return first, second

    @property
    def couples(self) -> list[tuple[str, str]]:
        return list(zip(self.first, self.second, strict=True))

    def require_matching(self, argument: str) -> None:
        if len(self.first) != len(self.second):
            raise InputError(
                f"{argument} names {' and '.join(self.names)}, so no id of one end could equal one "
                "of the other. Give both ends the same parts, in the same order."
            )

    def read(self, table: Table, bipartite: bool, threads: int) -> tuple[IdColumn, IdColumn]:
        if self.first == self.second:
            ids = _read_one(table, self.first, threads)
            return ids, ids
        columns = [_column(table, end, threads) for end in (self.first, self.second)]
        return read_dyad(columns, [f"column {name!r}" for name in self.names], bipartite, threads)


def dyad_ends(dyad: Any, bipartite: bool) -> Ends:
    if (ends := Ends.of(dyad)) is None:
        raise InputError(
            'dyad must name the two id columns, as in dyad=("exporter", "importer"). For ids in '
            'several columns, write dyad=(["village", "ego"], ["village", "alter"]).'
        )
    if set(ends.first) == set(ends.second):
        raise InputError(
            f"dyad names the column {ends.names[0]!r} twice, and needs two different ones."
        )
    if not bipartite:
        ends.require_matching("dyad")
        shared = set(ends.first) & set(ends.second)
        if moved := [a for a, b in ends.couples if a != b and a in shared]:
            raise InputError(
                f"dyad has {moved[0]!r} in another place at each end. Give the parts in one order."
            )
    return ends


def cluster_ends(cluster: Any, dyad: Ends, columns: Collection[Any]) -> Ends | None:
    if cluster is None:
        return None
    alone = cluster[0] if isinstance(cluster, list | tuple) and len(cluster) == 1 else cluster
    ends = Ends.of((alone, alone) if isinstance(alone, str) else cluster)
    if ends is None or any(set(name) & set("~+^#") for name in set(ends.columns) - set(columns)):
        raise InputError(
            'cluster must name one column, as in cluster="village" or cluster="year", or the '
            f'groups of the two ends, as in cluster=("region_i", "region_j"). {_BY_IDS}'
        )
    if {ends.first, ends.second} <= {dyad.first, dyad.second}:
        raise InputError(
            "cluster names the units themselves. The default already lets all rows that share a "
            f"unit be dependent, so leave it out. {_BY_IDS}"
        )
    ends.require_matching("cluster")
    return ends


def _read_one(table: Table, end: tuple[str, ...], threads: int) -> IdColumn:
    name = f"column {_JOINT.join(end)!r}"
    return read_dyad([_column(table, end, threads), np.empty(0, int)], [name, ""], True, threads)[0]


def _column(table: Table, end: tuple[str, ...], threads: int) -> Any:
    """An id in several columns becomes text such as 6/37, once each part is read by value."""
    if len(end) == 1:
        # Arrow's rarer types need converting, but its text is best read as it is stored.
        stored = table.stored(end[0])
        return stored if holds_numbers(stored) or is_plain_text(stored) else table.raw(end[0])
    keys: Any = np.zeros(table.rows, dtype=np.int32)
    texts = None
    for name in end:
        ids, places = _read_one(table, (name,), threads).distinct(threads)
        own = pa.array([None if one is None else _escaped(one) for one in ids], pa.string())
        joint, (keys,) = native.code_integers([joint_keys(keys, places, len(ids))], threads)
        earlier, latest = np.divmod(joint, max(len(ids), 1))
        own = own.take(latest)
        texts = own if texts is None else pc.binary_join_element_wise(texts.take(earlier), own, "/")
    assert texts is not None
    missing = texts.is_null().to_numpy(zero_copy_only=False)[keys] if texts.null_count else None
    return pa.DictionaryArray.from_arrays(pa.array(keys, mask=missing), texts.fill_null(_JOINT))


def _escaped(part: int | str) -> str:
    """So that a/b with c is not a with b/c."""
    return str(part).replace("\\", "\\\\").replace(_JOINT, "\\" + _JOINT)


def require_known_scales(formula: Formula, offset: Expression | None) -> None:
    """Instruments, slopes and weights are free: their scale moves no coefficient's target."""
    terms = [(formula.outcome,), *formula.exogenous, *formula.instrumented]
    for term in [*terms, (offset,)] if offset else terms:
        only_moves_intercept = len(term) == 1 and () in formula.exogenous
        for factor in term:
            for node, spreads in () if factor.bare else _estimates(factor.tree):
                if spreads or not (only_moves_intercept and node is _unwrapped(factor.tree)):
                    raise _refusal(node, spreads)


def _estimates(tree: ast.AST) -> Iterator[tuple[ast.AST, bool]]:
    """Each part that subtracts or divides by an estimate, and whether it divides."""
    # A basis only spans a space, and a lag has its own rule.
    exempt = functions.BASES | functions.OTHER_ROWS
    for node in walk(tree, lambda part: isinstance(part, ast.Compare) or called(part) in exempt):
        if isinstance(node, ast.Call) and called(node) in ("center", "scale"):
            options = dict(zip(("center", "scale"), node.args[1:], strict=False))
            options |= {option.arg or "": option.value for option in node.keywords}
            is_on = {key: getattr(value, "value", None) is True for key, value in options.items()}
            spreads = called(node) == "scale" and is_on.get("scale", True)
            if not is_on.get("fixed") and (spreads or is_on.get("center", True)):
                yield node, spreads
        elif isinstance(node, ast.BinOp) and type(node.op) in _BY and _is_a_moment(node.right):
            yield node, isinstance(node.op, ast.Div)


def _is_a_moment(node: ast.AST) -> bool:
    """Of a whole column, as x.std() and 2 * np.std(x) are; or a group's spread."""
    if isinstance(node, ast.BinOp) or "sqrt" in (called(node), method(node)):
        parts = list(filter(columns_in, ast.iter_child_nodes(node)))
        return bool(parts) and all(map(_is_a_moment, parts))
    if isinstance(node, ast.Call) and method(node) == "transform" and node.args:
        return getattr(node.args[0], "value", None) in ("std", "var")
    is_moment = (method(node) or "").removeprefix("nan") in functions.MOMENTS
    return is_moment and bool(columns_in(node)) and not takes_neighbours(node)


def _unwrapped(node: ast.expr) -> ast.expr:
    return (
        node.args[0] if isinstance(node, ast.Call) and called(node) == "I" and node.args else node
    )


def _refusal(node: ast.AST, spreads: bool) -> InputError:
    text, what = shown(node), "spread" if spreads else "centre"
    way = f"write {text[:-1]}, fixed=True)" if called(node) else "make it a column beforehand"
    return InputError(
        f"The {what} in {text} is an estimate too, and the standard errors would leave out its "
        f"noise. Use the variable as it is, or {'divide by' if spreads else 'subtract'} a number "
        f"of your choice. To take this sample's {what} as such a number, {way}."
    )
