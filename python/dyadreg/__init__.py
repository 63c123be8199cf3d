from dyadreg._errors import DyadregWarning, InputError

__all__ = ["DyadregWarning", "InputError"]
