"""What threads and forked processes cannot share."""

import os
import threading

from bayesbandit.core.errors import InputError

# NumPyro's handlers are one stack for all threads, so only one may run a model at a time. Take
# this just around the model: a thread that held it while waiting for another's `jit` could hang.
MODELS = threading.RLock()

_first_user: list[int] = []


def check_process() -> None:
    """JAX's threads do not survive a fork, so its next call in the child would wait for ever."""
    if not _first_user:
        _first_user.append(os.getpid())
    if _first_user[0] != os.getpid():
        raise InputError(
            "This process was forked after bayesbandit had started JAX, which cannot run after a "
            "fork. Make or load agents and fits only in the worker (in gunicorn, leave out "
            '--preload), or start workers with multiprocessing\'s "spawn" method.'
        )
