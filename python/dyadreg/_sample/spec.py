"""A formula call, checked."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from dyadreg._engine.design import Description
from dyadreg._engine.request import WITHOUT_REFITS, Offer, Request, offer_with_refits
from dyadreg._errors import InputError
from dyadreg._formula import split
from dyadreg._formula.expression import Expression, GivenArray, expression
from dyadreg._formula.table import is_column
from dyadreg._inference.kinds import Vcov, request
from dyadreg._native.records import Family


@dataclass(frozen=True, kw_only=True)
class Spec:
    family: Family
    formula: split.Formula
    dyad: tuple[str, str]
    bipartite: bool
    weights: Expression | None
    offset: Expression | None
    where: Expression | None
    request: Request
    threads: int

    @classmethod
    def checked(
        cls,
        family: Family,
        formula: split.Formula,
        *,
        columns: Collection[Any],
        in_batches: bool,
        threads: int,
        dyad: tuple[str, str],
        weights: Any,
        where: str | None,
        vcov: Vcov,
        tolerance: float,
        bipartite: bool,
        progress: bool | None,
        offset: Any = None,
    ) -> Spec:
        """`columns` are the data's names."""
        if formula.instrumented and not family.linear:
            raise InputError(f"Instruments are available for ols, but not for {family.name}.")
        spec = cls(
            family=family,
            formula=formula,
            dyad=dyad_columns(dyad),
            bipartite=bool(bipartite),
            weights=_per_row(weights, "weights", columns),
            offset=_per_row(offset, "offset", columns),
            where=None if where is None else expression(where, "condition", "where condition"),
            request=request(vcov, _offer(family, formula, in_batches), progress, tolerance),
            threads=threads,
        )
        for used in spec.expressions:
            used.refuse_habits(columns)
        if in_batches:
            spec._require_batchwise()
        return spec

    def _require_batchwise(self) -> None:
        for used in self.expressions:
            if isinstance(used, GivenArray):
                raise InputError(
                    f"For data in batches, {used.argument} must be a column or an expression."
                )
            if not used.is_row_wise:
                raise InputError(
                    f"{used.text} depends on the other rows, so each batch would get its own "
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
        return self.values + ([self.where] if self.where else [])

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.dyad, *(c for e in self.expressions for c in e.columns)]))

    @property
    def label_columns(self) -> set[str]:
        """Columns that may be text, however much they look like numbers."""
        labels: set[str] = set()
        numbers: set[str] = set()
        for used in self.expressions:
            labels.update(used.label_columns)
            numbers.update(set(used.columns) - used.label_columns)
        return labels - numbers - set(self.dyad)

    def describe(self, notes: tuple[str, ...], warnings: tuple[str, ...]) -> Description:
        return Description(
            model=self.family.name,
            formula=self.formula.text,
            outcome=self.formula.outcome.text,
            dyad=self.dyad,
            weights=self.weights.text if self.weights else None,
            offset=self.offset.text if self.offset else None,
            where=self.where.text if self.where else None,
            notes=notes,
            warnings=warnings,
        )


def dyad_columns(dyad: Any) -> tuple[str, str]:
    names = tuple(dyad) if isinstance(dyad, list | tuple) else ()
    if len(names) != 2 or not all(isinstance(name, str) for name in names):
        raise InputError('dyad must name the two id columns, as in dyad=("exporter", "importer").')
    if names[0] == names[1]:
        raise InputError(f"dyad names the column {names[0]!r} twice, and needs two different ones.")
    return names[0], names[1]


def _per_row(value: Any, name: str, columns: Collection[Any]) -> Expression | None:
    """A weight or an offset: a column's name, an expression, or an array."""
    if value is None:
        return None
    if not isinstance(value, str):
        if not is_column(value):
            raise InputError(f"{name} must be a column's name, an expression, or an array.")
        return GivenArray(f"({name} array)", bare=True, argument=name, values=value)
    return Expression(value, bare=True) if value in columns else expression(value, what=name)


def _offer(family: Family, formula: split.Formula, in_batches: bool) -> Offer:
    if in_batches and formula.effects:
        raise InputError(
            "Fixed effects cannot be absorbed in batches. Write small ones as terms, such as "
            "C(year), or load the data into memory."
        )
    downdates_are_exact = family.linear and not formula.instrumented
    return WITHOUT_REFITS if in_batches and not downdates_are_exact else offer_with_refits(family)
