"""The version, and pickles that refuse to cross versions."""

from __future__ import annotations

import pickle
from typing import Any, NoReturn

from dyadreg._errors import InputError

__version__ = "0.3.0"


def restore(version: str, payload: bytes) -> object:
    """Pickles name this function, so it must keep its name, place and arguments."""
    if version != __version__:
        raise InputError(
            f"This result was pickled by dyadreg {version}, and this is dyadreg {__version__}. "
            "A pickle opens only in the version that made it: open it there, and keep it with "
            "save(), or in 0.1.0 with to_json(). dyadreg.load opens both."
        )
    kind, state = pickle.loads(payload)
    result = object.__new__(kind)
    vars(result).update(state)
    return result


class Frozen:
    """A result that cannot be changed, and whose pickle carries the version."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} objects cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        # Nested, so that the version is checked before any class of ours is looked up.
        return restore, (__version__, pickle.dumps((type(self), vars(self)), protocol=5))
