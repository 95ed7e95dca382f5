"""Choosing the runs. A design is an (n, d) array in the user's units."""

from jgp.design.latin import generalised_latin_hypercube, latin_hypercube, permute_columns
from jgp.design.regular import factorial, halton, sobol

__all__ = [
    "factorial",
    "generalised_latin_hypercube",
    "halton",
    "latin_hypercube",
    "permute_columns",
    "sobol",
]
