from . import design as design
from . import inference as inference
from . import kernels as kernels
from . import model as model
from . import plot as plot
from . import priors as priors
from . import problems as problems
from . import quadrature as quadrature
from . import study as study
from .emulator.emulator import Emulator as Emulator
from .emulator.fitting import fit as fit
from .emulator.prediction import Prediction as Prediction
from .emulator.presets import PRESETS as PRESETS
from .inference.diagnostics import Status as Status
from .model.model import Model as Model
from .model.preparation import log_posterior as log_posterior
from .runtime.batching import batch_memory as batch_memory
from .runtime.errors import FitError as FitError
from .runtime.errors import InputError as InputError
from .runtime.errors import JgpWarning as JgpWarning

__version__: str
