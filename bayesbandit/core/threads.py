"""What threads and forked processes cannot share."""

import os
import threading

from bayesbandit.core.errors import InputError

# NumPyro's handlers are one stack for all threads, so only one may run a model at a time. Take
# this just around the model: a thread that held it while waiting for another's `jit` could hang.
MODELS = threading.RLock()

_jax_process: int | None = None  # the id of the process in which JAX was started


def check_process() -> None:
    """Refuse to run after a fork. JAX's threads do not survive one, so it would wait for ever."""
    global _jax_process
    _jax_process = _jax_process or os.getpid()
    if _jax_process != os.getpid():
        raise InputError(
            "This process was forked after bayesbandit had started JAX, which cannot run after a "
            "fork. Make or load agents and fits only in the worker (in gunicorn, leave out "
            '--preload), or start workers with multiprocessing\'s "spawn" method.'
        )
