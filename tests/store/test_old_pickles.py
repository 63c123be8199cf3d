"""A pickle from 0.1.0 is refused, and the error names both versions."""

import pickle
from pathlib import Path

import dyadreg
import pytest


@pytest.mark.parametrize("kind", ["Fit", "Estimate"])
def test_a_pickle_of_the_first_release_is_refused(kind):
    content = (Path(__file__).parent / "first_release" / f"{kind}.pickle").read_bytes()
    with pytest.raises(dyadreg.InputError) as refusal:
        pickle.loads(content)
    assert "0.1.0" in str(refusal.value)
    assert dyadreg.__version__ in str(refusal.value)
