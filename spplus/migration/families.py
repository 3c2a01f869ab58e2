"""The family of a saved model. R keeps its parameters in the environments of its functions."""

import math
from dataclasses import replace

from spplus.families.catalogue import FAMILIES, family_text
from spplus.families.links import LINKS, Power, power_link
from spplus.families.ordered import OrderedCategorical
from spplus.tables.serialised import RValue

# By how the fit's label starts: the extended family, and any plain one.
_NAMES = {
    "Negative Binomial": ("nb", "negbin"),
    "Tweedie": ("tw", "Tweedie"),
    "Scaled t": ("scat", ""),
    "Beta regression": ("betar", ""),
    "Zero inflated Poisson": ("ziP", ""),
    "Ordered Categorical": ("ocat", ""),
}
_SETTINGS = {".a": "a", ".b": "b", ".min.df": "min_df", ".betarEps": "eps"}


def saved_family_name(in_r: RValue) -> str:
    label = str(in_r["family"].first).replace("{", "(").partition("(")[0]
    return _NAMES.get(label, (label, label))["extended.family" not in in_r.classes]


def saved_family_text(in_r: RValue) -> str:
    name = in_r["link"].first
    link = LINKS.get(name) or Power(name, math.nan)  # refused by name
    if name.startswith("mu^"):
        link = power_link(in_r["linkfun"].first["lambda"].first)
    family = FAMILIES[saved_family_name(in_r)](link)
    if not family.parameter_names:
        return family_text(family)
    if not in_r["getTheta"]:
        scope = in_r["variance"].first
        return family_text(family.having({n: scope[n].first for n in family.parameter_names}))
    scope = in_r["getTheta"].first
    family = replace(family, **{own: scope[n].first for n, own in _SETTINGS.items() if scope[n]})
    if isinstance(family, OrderedCategorical):
        family = replace(family, n_classes=len(scope[".Theta"].items) + 2)
    if in_r["n.theta"].first:
        return family_text(family)
    stored = scope[".Theta"].items
    if family.is_extended:  # which keeps them on the scale of the search
        return family_text(family.at(stored))
    return family_text(
        family.having(dict(zip(family.parameter_names, stored.tolist(), strict=True)))
    )
