"""A release's pickle opens in that version, and every other version refuses it by name."""

import pickle

import dyadreg
import numpy as np
import pytest
from release import releases


@pytest.mark.parametrize("kind", ["Fit", "Estimate"])
@pytest.mark.parametrize("folder", releases.FOLDERS, ids=lambda folder: folder.name)
def test_a_pickle_opens_only_in_its_own_version(folder, kind):
    content = (folder / f"{kind}.pickle").read_bytes()
    if folder.name == dyadreg.__version__:
        result = pickle.loads(content)
        assert type(result).__name__ == kind
        assert np.all(result.se() > 0)
    else:
        with pytest.raises(dyadreg.InputError) as refusal:
            pickle.loads(content)
        assert folder.name in str(refusal.value)
        assert dyadreg.__version__ in str(refusal.value)
