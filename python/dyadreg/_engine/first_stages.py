"""The regressions on the instruments that first stages and Anderson and Rubin's test are from."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from dyadreg._engine import deletions, linear
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.reduced_forms import ReducedForms, scales_of
from dyadreg._engine.request import Need, Request
from dyadreg._types import Floats


def with_first_stages(fitted: Fitted, design: Design, request: Request) -> Fitted:
    assert fitted.scores is not None and fitted.scores.unprojected is not None
    absorbed, norms, rank = fitted.scores.unprojected
    design = design.without_columns(fitted.rounded_terms)  # as it was fitted
    names, instrumented = design.layout.names, design.layout.instrumented
    terms = tuple(term for term in fitted.terms if term in instrumented)
    kept = set(fitted.terms + fitted.instruments).difference(terms)
    spanning = [place for place, name in enumerate(names) if name in kept]

    def regression(outcome: Floats, needs: Need) -> Fitted:
        own, rest = (one.regressing(outcome, spanning) for one in (design, absorbed))
        found = linear.one_stage(own, rest, norms[spanning], rank, needs)
        return deletions.completed(found, own, replace(request, needs=needs)).without_rows()

    # Each outcome is a mix of the design's columns and then of y. The first is the residual.
    outcomes = np.eye(len(names) + 1)[[-1, *map(names.index, terms)]]
    outcomes[0, list(map(names.index, fitted.terms))] = -fitted.coef
    own = tuple(regression(outcome, request.needs | Need.SHARES) for outcome in outcomes)
    scaled = outcomes * scales_of(own)[:, None]
    sums = tuple(
        regression(one + other, request.needs & ~Need.REFITS)
        for one, other in itertools.combinations(scaled, 2)
    )
    estimates = fitted.coef[list(map(fitted.terms.index, terms))]
    forms = ReducedForms(terms, fitted.instruments, estimates, own, sums)
    return replace(
        fitted,
        reduced_forms=forms,
        first_stages={term: forms.first_stage(term)[0] for term in terms},
        tolerance=max(one.tolerance for one in (fitted, *own)),
    )
