"""What jgp asks of a SciPy distribution, of the older style or the newer, and how it stores one."""

import ast
import operator
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from scipy.stats import rv_continuous, rv_discrete
    from scipy.stats._distribution_infrastructure import ContinuousDistribution
    from scipy.stats.distributions import rv_frozen

Law: TypeAlias = "rv_frozen | ContinuousDistribution"
Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]
"""Values in order, and their weights."""
Recipe = tuple[str, tuple[object, ...], tuple[tuple[str, object], ...]]
"""A name, and the arguments and keywords that it is called with: numbers, or recipes in turn."""

MOST_SUMMED = 128  # values of a discrete input
NEGLIGIBLE = 1e-12  # the probability of a tail that a sum leaves out

_OPERATORS: dict[str, Callable[..., object]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "List": lambda *entries: list(entries),
}
_NEWER = "Normal Uniform Logistic Binomial Mixture truncate order_statistic abs exp log".split()  # noqa: SIM905


def is_distribution(entry: object) -> bool:
    return hasattr(entry, "ppf") or hasattr(entry, "icdf")


def is_of_scipy(law: object) -> bool:
    return bool(_classes(law))


def is_discrete(law: object) -> bool:
    return bool({"rv_discrete", "DiscreteDistribution"} & _classes(getattr(law, "dist", law)))


def listed_values(law: Law) -> Float[np.ndarray, " values"] | None:
    """Those of an `rv_discrete(values=...)`, which need not be whole numbers."""
    table = getattr(law, "dist", law)
    if "rv_sample" not in _classes(table):
        return None
    return np.asarray(table.xk + (law.support()[0] - table.xk[0]), float)


def quantile(law: Law, probability: np.ndarray) -> np.ndarray:
    """At 0 and 1 it is the support, where a `Mixture` would search and stop anywhere."""
    inverse = getattr(law, "ppf", None) or law.icdf
    if "Mixture" not in _classes(law):
        return inverse(probability)
    inside = (probability > 0) & (probability < 1)
    found = inverse(np.where(inside, probability, 0.5))
    return np.where(inside, found, np.where(probability > 0, *law.support()[::-1])).astype(float)


def rule(law: Law, nodes: np.ndarray, weights: np.ndarray) -> Rule:
    """A rule for its values, given one for its probability, which would misplace every jump."""
    if "Mixture" in _classes(law):
        parts = [rule(component, nodes, weights) for component in law.components]
        values, masses = np.hstack(
            [(own, share * mass) for (own, mass), share in zip(parts, law.weights, strict=True)]
        )
        return np.sort(values), masses[np.argsort(values)]
    if is_discrete(law):
        low, high = quantile(law, np.array([NEGLIGIBLE, 1 - NEGLIGIBLE]))
        if (values := listed_values(law)) is None:
            values = low + np.arange(min(high - low, MOST_SUMMED) + 1)
        if len(values) <= MOST_SUMMED:
            return values, np.diff(law.cdf(values[:-1]), prepend=0, append=1)
    return np.asarray(quantile(law, nodes), float), weights


def recipe_of(law: Law) -> Recipe | None:
    """What `made` makes the same distribution from, if it is all SciPy's own."""
    stats, family = _stats(), getattr(law, "dist", None)
    name = getattr(family, "name", "")
    if name and type(getattr(stats, name, None)) is type(family):
        if any(np.ndim(value) for value in (*law.args, *law.kwds.values())):
            raise InputError(f"Give each input a {name} of its own, with single numbers.")
        keywords = tuple((key, float(value)) for key, value in sorted(law.kwds.items()))
        return name, tuple(map(float, law.args)), keywords
    if not _classes(law):
        return None
    if np.ndim(law.support()[0]):
        raise InputError(f"Give each input a distribution of its own, not {law}.")
    if (values := listed_values(law)) is not None:
        columns = values, (family or law).pk
        return "rv_discrete", tuple(("List", tuple(own.tolist()), ()) for own in columns), ()
    # The newer ones show what they are made of only in their repr, which is a Python expression.
    try:
        with np.printoptions(floatmode="unique"):
            recipe = cast(Recipe, _parsed(ast.parse(repr(law), mode="eval").body))
        marks = np.linspace(0, 1, 7)
        is_same = np.allclose(quantile(made(recipe), marks), quantile(law, marks), 1e-12, 0)
    except (AttributeError, ImportError, LookupError, SyntaxError, TypeError, ValueError):
        return None
    return recipe if is_same else None


def made(recipe: Recipe) -> Law:
    """The distribution. A recipe may come from a file, so it can name nothing else."""
    if not is_distribution(law := _evaluated(recipe)):
        raise InputError(f"SciPy has no distribution {recipe[0]!r}.")
    return law


def _evaluated(recipe: Recipe) -> object:
    stats, (name, arguments, keywords) = _stats(), recipe

    def part(value: object) -> object:
        return _evaluated(value) if isinstance(value, tuple) else value

    given, named = list(map(part, arguments)), {key: part(value) for key, value in keywords}
    if name == "rv_discrete":
        return stats.rv_discrete(values=given)
    if name == "make_distribution":
        return stats.make_distribution(_family(str(*given)))(**named)
    make = _OPERATORS.get(name) or (getattr(stats, name) if name in _NEWER else _family(name))
    return make(*given, **named)


def _family(name: str) -> "rv_continuous | rv_discrete":
    stats = _stats()
    if not isinstance(
        family := getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete
    ):
        raise InputError(f"SciPy has no distribution {name!r}.")
    return family


def _parsed(node: ast.AST) -> object:
    match node:
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.Name("inf"):
            return np.inf
        case ast.Call(ast.Attribute(ast.Name("np")) | ast.Name("array"), [inner]):
            return _parsed(inner)
        case ast.List(entries):
            return "List", tuple(map(_parsed, entries)), ()
        case ast.UnaryOp(sign, inner):
            return type(sign).__name__, (_parsed(inner),), ()
        case ast.BinOp(left, sign, right):
            return type(sign).__name__, (_parsed(left), _parsed(right)), ()
        case ast.Call(ast.Name(name), arguments, keywords):
            name = name.replace("StandardNormal", "Normal")
            named = tuple((one.arg, _parsed(one.value)) for one in keywords)
            if name in _NEWER:
                return name, tuple(map(_parsed, arguments)), named
            from scipy.stats._distribution_infrastructure import _distribution_names

            older = {shown: own for own, shown in _distribution_names.items()}
            return "make_distribution", (older.get(name, name.lower()),), named
    raise ValueError(ast.unparse(node))


def _classes(law: object) -> set[str]:
    """The names of those of SciPy that it belongs to. SciPy does not export the newer ones."""
    return {cls.__name__ for cls in type(law).__mro__ if cls.__module__.startswith("scipy.stats")}


def _stats() -> ModuleType:
    from scipy import stats  # Slow to import.

    return stats
