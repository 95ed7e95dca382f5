"""What each input is. Give these in `bounds`, beside plain ranges and SciPy distributions."""

from jgp.inputs.kinds import Category, Fidelity, Integer, Log
from jgp.inputs.region import Region

__all__ = ["Category", "Fidelity", "Integer", "Log", "Region"]
