"""Test functions and the papers' printed data. Nothing here imports JAX."""

from jgp.problems.genz_families import GENZ_FAMILIES, genz
from jgp.problems.integrands import (
    chirp,
    cusp,
    gaussian,
    half_sine,
    orthant,
    pole,
    sine_product,
    sines,
    student_product,
)
from jgp.problems.printed import runs, table
from jgp.problems.problem import Problem
from jgp.problems.simulators import (
    borehole,
    currin,
    currin_quadratic,
    friedman,
    ishigami,
    otl_circuit,
    piston,
    ptw_stand_in,
    robot_arm,
    wang_wu,
    wing_weight,
)

__all__ = [
    "GENZ_FAMILIES",
    "Problem",
    "borehole",
    "chirp",
    "currin",
    "currin_quadratic",
    "cusp",
    "friedman",
    "gaussian",
    "genz",
    "half_sine",
    "ishigami",
    "orthant",
    "otl_circuit",
    "piston",
    "pole",
    "ptw_stand_in",
    "robot_arm",
    "runs",
    "sine_product",
    "sines",
    "student_product",
    "table",
    "wang_wu",
    "wing_weight",
]
