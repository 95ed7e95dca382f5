"""Functions drawn from an emulator, as the user holds them."""

from jaxtyping import Array, Float

from jgp.emulator.points import Inputs
from jgp.prediction.functions import Functions
from jgp.prediction.joint import JointFunctions
from jgp.runtime.names import Tabular
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import library_for, public_arrays, require_float64


class Paths(Portable):
    """Functions that the simulator might be, given its runs, made by `emulator.paths`.

    Call it with what `predict` takes. The result has a row for each function and a column for each
    point, and then an axis of outputs if there are several. They are the same functions at every
    call, have no noise, and work under `jit`, `vmap` and `grad`.
    """

    _inputs: Inputs
    _functions: Functions | JointFunctions | tuple[Functions, ...]

    def __len__(self) -> int:
        own = self._functions
        return (own[0] if isinstance(own, tuple) else own).count

    @public_arrays
    def __call__(self, x: Tabular) -> Float[Array, "count m *k"]:
        require_float64(self._inputs, "set of paths")
        points, own = self._inputs.read(x), self._functions
        if not isinstance(own, tuple):
            return own.outputs(points)
        each = [one.outputs(points) for one in own]
        return library_for(each).stack(each, axis=-1)

    def __repr__(self) -> str:
        return f"Paths({len(self)} functions of {', '.join(self._inputs.names)})"
