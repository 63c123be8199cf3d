"""The public names, with the parameters of those that are functions."""

import inspect

import dyadreg

OWNERS = {
    "dyadreg": dyadreg,
    "arrays": dyadreg.arrays,
    "simulate": dyadreg.simulate,
    "Fit": dyadreg.Fit,
    "WaldTest": dyadreg.WaldTest,
    "Estimate": dyadreg.arrays.Estimate,
}


def parameters(function):
    described = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        described[each.name] = {
            "kind": each.kind.name,
            "position": None if each.kind is each.KEYWORD_ONLY else position,
            "default": None if each.default is each.empty else repr(each.default),
        }
    return described


def public():
    found = {}
    for label, owner in OWNERS.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            if not name.startswith("_"):
                value = getattr(owner, name)
                found[f"{label}.{name}"] = parameters(value) if inspect.isfunction(value) else {}
    return found
