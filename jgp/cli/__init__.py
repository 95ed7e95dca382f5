"""The jgp command. Nothing imports JAX or SciPy until a command needs them."""

import os
import sys
import warnings
from collections.abc import Sequence

from jgp.cli.arguments import build_parser
from jgp.cli.streams import prepare_streams, tell, warning_printer
from jgp.runtime.errors import FitError, InputError, JgpWarning, ran_out_of_memory


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    prepare_streams()
    options = build_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JgpWarning)
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            warnings.showwarning = warning_printer()
            from jgp.cli import commands, decisions

            name = "optimum" if options.command in ("minimum", "maximum") else options.command
            (getattr(commands, name.replace("-", "_"), None) or getattr(decisions, name))(options)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        tell("interrupted")
        if arguments is None:  # An ordinary exit would wait for the compiler.
            sys.stderr.flush()
            os._exit(130)
        return 130
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        return 1
    except (FitError, ImportError, InputError, MemoryError) as error:
        tell(f"error: {str(error) or type(error).__name__}")
        return 1
    except RuntimeError as error:
        if not ran_out_of_memory(error):
            raise
        tell("error: There is not enough memory. Use fewer runs or inputs, or --preset fast.")
        return 1
    return 0
