"""A formula call on a table that is all in memory."""

from __future__ import annotations

from dyadreg._data.units import code_units
from dyadreg._errors import warn
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.recipe import Recipe
from dyadreg._formula.screen import build_block, screen
from dyadreg._formula.split import name_of
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._inference.result import Result, sample_of
from dyadreg._models.design import Design, Separated
from dyadreg._models.estimate import estimate
from dyadreg._models.likelihood import incidental_parameter_warning
from dyadreg._models.refits import slow_warning
from dyadreg._pipeline.call import Options, describe, na_notes, require_some_rows
from dyadreg._pipeline.predict import NullDirection, Predictor, separating_direction, solve_effects
from dyadreg._sums.memory import MemorySource


def fit_in_memory(
    recipe: Recipe, table: Table, options: Options, notes: tuple[str, ...] = ()
) -> tuple[Result, Predictor]:
    threads, needs = options.threads, options.request.needs
    screened = screen(recipe, table, threads)
    recipe = recipe.knowing_ids(screened.first.ids or (), screened.second.ids or ())
    # Units, levels and pair means all belong to the rows used, so separation starts them afresh.
    while True:
        require_some_rows(screened.table.rows, screened.dropped)
        units, first, second = code_units(
            screened.first, screened.second, recipe.bipartite, threads
        )
        encoder = TermEncoder(recipe.formula)
        layout, block = build_block(recipe, encoder, screened, first, second, len(units), threads)
        coders = [EffectCoder(term) for term in recipe.formula.effects]
        pairs = RowPairs(first, second, len(units))
        effects = [(coder.encode(screened.table, pairs, threads), coder.levels) for coder in coders]
        source = MemorySource(block, units, threads)
        design = Design(recipe.family, source, layout, effects, options.progress)
        if needs.refits and not design.downdates_are_exact and not screened.dropped["separated"]:
            warn(slow_warning(design))
        model = estimate(design, needs)
        if not isinstance(model, Separated):
            break
        screened = screened.without({"separated": model.rows})

    description = describe(
        recipe,
        sample_of(len(block), screened.dropped, screened.used),
        na_notes(units.labels if units.labels.dtype == object else (), notes),
        tuple((name_of(coder.term, "^"), coder.levels) for coder in coders),
        [incidental_parameter_warning(design)],
    )
    separating = screened.dropped["separated"] and model.dropped_terms
    null = separating_direction(design, model) if separating else NullDirection({})
    solved = list(zip(coders, solve_effects(design, model, null), strict=True))
    fitted = model.fitted
    predictor = Predictor(recipe, encoder, fitted.terms, fitted.coef, units, solved, null.weights)
    return Result(model, description, options.request, threads), predictor
