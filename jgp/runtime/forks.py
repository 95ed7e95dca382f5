"""JAX's threads do not survive a fork, so a child that waited for them would wait for ever.

This loads no JAX, so that `import jgp` can begin to watch for forks.
"""

import os
import sys

from jgp.runtime.errors import FitError

_is_stranded = False


def require_threads() -> None:
    """Refuse to go on in a process that was forked from one in which JAX was running."""
    if _is_stranded:
        raise FitError(
            "This process was forked from one in which JAX was already running, and JAX does not "
            "survive a fork: it would hang. Start processes with "
            "multiprocessing.get_context('spawn'), or fork before the first use of jgp and JAX."
        )


def _note_fork() -> None:
    global _is_stranded
    bridge = sys.modules.get("jax._src.xla_bridge")
    # Its own backends_are_initialized takes a lock, which the fork may have left held.
    _is_stranded = bool(getattr(bridge, "_backends", None))


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_note_fork)
