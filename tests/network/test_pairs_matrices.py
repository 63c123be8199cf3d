"""Halves, margins and files of matrices give each pair its own cell."""

import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError, pairs
from scipy import sparse

SITES = ["wood", "fen", "tarn", "heath", "moor", "bog", "scar"]
UPPER = np.triu(np.random.default_rng(0).uniform(1, 9, (7, 7)).round(2), 1)
KM = pd.DataFrame(UPPER + UPPER.T, SITES, SITES)
LOWER, EYE = np.tri(7, dtype=bool), np.eye(7, dtype=bool)
FLOWS = pd.DataFrame(np.random.default_rng(0).poisson(5, (7, 7)) * ~EYE, SITES, SITES)


def holds(table, matrix, rows=21):
    assert len(table) == rows
    assert table.km.tolist() == [matrix.at[i, j] for i, j in zip(table.i, table.j, strict=True)]


@pytest.mark.parametrize(
    "half",
    [
        KM.where(LOWER),
        KM.where(~LOWER),
        KM.where(LOWER, 0),
        KM.where(~LOWER, 0)[SITES[::-1]],
        KM.where(LOWER).sort_index().sort_index(axis=1),
        KM.astype(str).where(LOWER & ~EYE, "-"),
    ],
)
def test_a_half_is_mirrored(half):
    holds(pairs({"km": half}), KM)
    for directed in (None, True):
        holds(pairs({"flows": FLOWS, "km": half}, directed=directed), KM, 42)


def test_zeros_in_a_half_under_blanks_are_data():
    ties = (KM > 5) * 1.0
    holds(pairs({"km": ties.where(LOWER)}), ties)


def test_a_gap_in_a_half_over_zeros_stays_a_gap():
    half = KM.where(LOWER, 0)
    half.iloc[3, 1] = np.nan
    table = pairs({"km": half})
    assert (len(table), table.km.isna().sum(), table.km.min()) == (21, 1, UPPER[~LOWER].min())


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda m: m.sort_index()[sorted(m)]]
)
@pytest.mark.parametrize("counts", [KM.round(), KM > 2])
def test_counts_on_one_side_may_be_a_half_or_a_hierarchy(form, counts):
    half = form(counts & LOWER if counts.dtypes.iloc[0].kind == "b" else counts * LOWER)
    with pytest.raises(InputError, match=r"one side of its diagonal only.*directed=False"):
        pairs(half)
    undirected, directed = (pairs(half, directed=way) for way in (False, True))
    assert (len(undirected), len(directed)) == (21, 42)
    assert undirected.tie.sum() == directed.tie.sum() == counts.to_numpy().sum() / 2


def test_directed_speaks_only_of_the_first_matrix():
    with pytest.raises(InputError, match="km has values on one side"):
        pairs({"flows": FLOWS, "km": KM.round() * LOWER}, directed=True)
    with pytest.raises(InputError, match="write them as 0"):
        pairs(KM.where(LOWER), directed=True)


def test_blanks_among_ones_are_no_ties():
    assert pairs((FLOWS > 4).astype(float).where(FLOWS > 4)).tie.tolist() == list(
        pairs(FLOWS > 4).tie
    )


@pytest.mark.parametrize("label", ["Total", "Σ", None])
def test_margins_are_no_units(label):
    full = FLOWS.assign(**{str(label): FLOWS.sum(axis=1)})
    full.loc[str(label)] = full.sum()
    form = np.asarray if label is None else pd.DataFrame
    for matrix, options in ((full, {}), (full.iloc[:-1], {"bipartite": True})):
        with pytest.warns(DyadregWarning, match="Left out the totals"):
            assert pairs(form(matrix), **options).equals(pairs(form(FLOWS), **options))


def lines(rows, sep):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        lines([[f'"{s}"' for s in SITES], *([f'"{s}"', *KM.loc[s]] for s in SITES)], " "),
        lines([SITES, *([s, *KM.loc[s]] for s in SITES)], "\t"),
        lines([["", *SITES], *([s, *KM.loc[s, :s]] for s in SITES)], ","),
        lines([SITES, *([s, *KM.loc[s, :s][:-1]] for s in SITES)], ";").replace(".", ","),
        lines([["", *SITES], *([s, *KM.loc[s, :s][:-1], "-"] for s in SITES)], "\t"),
        KM.to_csv(index=False),
        KM.where(LOWER).to_csv(index=False),
        KM.mask(EYE).to_csv(index=False, na_rep="-"),
        KM.mask(EYE).to_csv(na_rep="–", sep=";", decimal=","),
        KM.where(~LOWER).to_csv(na_rep="-"),
    ],
    ids=range(10),
)
def test_files(text, tmp_path):
    (tmp_path / "km.txt").write_text(text, "utf-8")
    holds(pairs({"km": tmp_path / "km.txt"}), KM)


def test_files_that_can_be_read_in_two_ways(tmp_path):
    path = tmp_path / "m.csv"
    FLOWS.mask(FLOWS < 4).to_csv(path, na_rep="-")
    with pytest.raises(InputError, match="dashes, which may be zeros or unknown"):
        pairs(path)
    path.write_text(KM.to_csv()[:-12])
    with pytest.raises(InputError, match="cut off"):
        pairs(path)
    path.write_text("oak,ash,elm\n1.5,0,2\n3.2,4,0\n0,7,1\n")
    with pytest.raises(InputError, match="under 'oak' may be values or the rows' labels"):
        pairs(path, bipartite=True)
    path.write_text("plot,ash,elm\n1,0,2\n2,4,0\n5,7,1\n")
    assert pairs(path, bipartite=True).i.tolist() == [1, 1, 2, 2, 5, 5]


def test_a_wide_correlation_matrix_warns_of_nothing(tmp_path):
    names = [f"u{n}" for n in range(110)]
    matrix = pd.DataFrame(np.corrcoef(np.random.default_rng(0).normal(size=(110, 9))), names, names)
    matrix.to_csv(tmp_path / "m.csv")
    assert pairs(tmp_path / "m.csv").tie.tolist() == pytest.approx(pairs(matrix).tie.tolist())


def test_a_sheet_that_starts_in_its_second_column(tmp_path):
    KM.mask(EYE).to_excel(tmp_path / "m.xlsx", startcol=1, na_rep="-")
    holds(pairs({"km": tmp_path / "m.xlsx"}), KM)
