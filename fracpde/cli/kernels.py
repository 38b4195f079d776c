"""The time derivative that a case file describes."""

import fracpde as fp

from .. import checks
from ..errors import InputError
from ..timestepping.kernels import Kernel
from . import own_code, values
from .sections import Section
from .values import Regional, in_words

KEYS = ("type", "alpha", "rate", "alphas", "weights", "weight", "parameters")


def read(section: Section, equation: Section) -> Regional[Kernel]:
    """From a kernel's table, which may be empty, and the `alpha` of its equation."""
    kind = section.get("type", str, "caputo")
    if ":" not in kind:
        kind = section.choice("type", ("caputo", "tempered", "multi-term", "distributed-order"), "caputo")
    owner = section if "alpha" in section else equation
    if "alpha" in equation and (owner is section or kind not in ("caputo", "tempered")):
        raise InputError(f"{equation.path('alpha')} has no meaning, since [{section.name}] sets the order; remove it")
    kernel: Regional[Kernel]
    if kind in ("caputo", "tempered"):
        rate = section.get("rate", float) if kind == "tempered" else None
        alpha = owner.either("alpha", float, str, dict)
        kernel = values.by_region("alpha", alpha, lambda key, value: _of_order(owner, key, value, section, rate))
    elif kind == "multi-term":
        kernel = _multi_term(section)
    elif kind == "distributed-order":
        formula = section.formula("weight", section.either("weight", str, float), ["alpha"])
        kernel = section.blaming(lambda: fp.DistributedOrder(lambda alpha: float(formula({"alpha": alpha}))))
    else:
        kernel = own_code.instance(section, "type", own_code.arguments(section), Kernel)  # type: ignore[type-abstract]
    section.finish(f'type = "{kind}"')
    return kernel


def _of_order(owner: Section, key: str, value: object, section: Section, rate: float | None) -> Kernel:
    order = values.field(owner, key, value)
    if callable(order):
        if rate is not None:
            raise InputError(f"{owner.path(key)} must not depend on x, y, z or t for a tempered kernel")
        return fp.VariableOrder(order)
    alpha, written = checks.order(owner.path(key), order), str(value).strip()
    names = [name for name in owner.parameters if name.casefold() == written.casefold()]
    owner.parameters.orders.update([written] if written in names else names)
    return fp.Caputo(alpha) if rate is None else section.blaming(lambda: fp.Tempered(alpha, rate))


def _multi_term(section: Section) -> Kernel:
    alphas, weights = section.numbers("alphas"), section.numbers("weights")
    if not len(alphas) == len(set(alphas)) == len(weights):
        raise InputError(
            f"{section.path('alphas')} must all differ, and {section.path('weights')} must have one entry for each"
        )
    return section.blaming(lambda: fp.MultiTerm(dict(zip(alphas, weights, strict=True))))


def describe(kernel: Regional[Kernel]) -> str:
    if isinstance(kernel, dict):
        return "; ".join(f"{describe(entry)} in {region}" for region, entry in kernel.items())
    if isinstance(kernel, fp.VariableOrder):
        return f"Caputo, of the variable order {in_words(kernel.order)}"
    return f"Caputo, of order {kernel.alpha:.10g}" if isinstance(kernel, fp.Caputo) else repr(kernel)
