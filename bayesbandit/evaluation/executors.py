"""Running tasks: in threads, in local processes, or on a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import cloudpickle

from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.evaluation.workers import serve, starting

Work = Callable[[Any], Any]  # a task -> its result
Results = Generator[tuple[Any, Any], None, None]
Execute = Callable[[Work, Sequence[Any]], Results]  # each task with its result, as it finishes


def check_executor(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    if workers is not None:
        check_whole("--workers", workers, 1, 256)


@contextlib.contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[Execute]:
    """Give a way to run tasks. Its processes serve every call, since they are slow to start."""
    if scheduler is not None:
        yield functools.partial(_on_cluster, scheduler=scheduler)
    elif not workers or workers == 1:
        with _threads(workers or min(os.cpu_count() or 1, 8)) as threads:
            yield functools.partial(_in_threads, pool=threads)
    else:
        import loky  # unlike multiprocessing, it needs no __main__ guard in the user's script

        # On Windows, only the timeout ends the workers of a parent that was killed.
        pool = loky.ProcessPoolExecutor(
            workers, timeout=60, initializer=serve, initargs=(os.getpid(),)
        )
        try:
            yield functools.partial(_in_processes, pool=pool)
        finally:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[concurrent.futures.Executor]:
    """Compiled code releases the interpreter's lock, so threads use the cores.

    It cannot be stopped, so an interrupted caller does not wait for the tasks that have begun.
    """
    pool, interrupted = concurrent.futures.ThreadPoolExecutor(count), False
    try:
        yield pool
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        pool.shutdown(wait=not interrupted, cancel_futures=True)


def _in_threads(work: Work, tasks: Sequence[Any], pool: concurrent.futures.Executor) -> Results:
    futures = {pool.submit(work, task): task for task in tasks}
    for future in concurrent.futures.as_completed(futures):
        yield futures.pop(future), future.result()


def _pack(work: Work, tasks: Sequence[Any]) -> bytes:
    try:
        return bytes(cloudpickle.dumps((work, tasks)))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"Your code cannot be sent to other processes: {error}. Make that object inside the "
            "learner, or leave out --workers and --scheduler."
        ) from error


# Unpickled once a worker: a user's functions then keep their identity and their compilations.
_unpack = functools.lru_cache(maxsize=1)(cloudpickle.loads)


def _remote(packed: bytes, at: int) -> Any:
    work, tasks = _unpack(packed)
    return work(tasks[at])


def _in_processes(work: Work, tasks: Sequence[Any], pool: Any) -> Results:
    packed = _pack(work, tasks)
    try:
        with starting():
            futures = {pool.submit(_remote, packed, at): task for at, task in enumerate(tasks)}
        for future in concurrent.futures.as_completed(futures):
            yield futures.pop(future), future.result()
    except concurrent.futures.BrokenExecutor:
        raise InputError(
            "A worker process died, perhaps for lack of memory. Run again with fewer --workers; "
            "with --out, finished chunks are kept."
        ) from None


def _on_cluster(work: Work, tasks: Sequence[Any], scheduler: str) -> Results:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the "cluster" extra.') from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answered at {scheduler}. Check the address, as in "
            "tcp://127.0.0.1:8786, and that `dask scheduler` is running."
        ) from None
    with client:
        # A task rather than scattered data, so that the scheduler can redo it if a worker dies.
        packed = client.submit(bytes, _pack(work, tasks))
        futures = {
            client.submit(_remote, packed, at, pure=False): task for at, task in enumerate(tasks)
        }
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                result = future.result()
            except (
                distributed.KilledWorker,
                concurrent.futures.CancelledError,
                ImportError,
            ) as error:
                raise InputError(
                    f"The cluster could not finish the work ({type(error).__name__}). Check that "
                    "its workers have bayesbandit and enough memory; with --out, a new run resumes."
                ) from None
            yield futures.pop(future), result
