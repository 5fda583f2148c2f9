"""Fit the work to the machine: its cores, its devices and its memory.

The threads of OpenMP and BLAS wait for each other by spinning. If one of them has lost its core to
another process or to a container's quota, each small operation takes a whole time slice. So all
work runs on one thread, and only loops of equal steps, which can be timed, try more.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_MOST_THREADS = 8  # Tuned: the steps are too small for more.
_SECONDS_BEFORE_TRYING = 0.05  # Tuned: a shorter loop never gets threads.
_TIMED_STEPS = 5  # Tuned: the steps on one thread whose median time is the yardstick.
_WORTHWHILE = 0.9  # Tuned: threads must cut a step's time to this share.
_FIRST_CREDIT = 3  # Tuned: threads may lose this many steps' time before they are stopped.
_MOST_CREDIT = 30  # Tuned: they can save up to this many.
_BACK_OFF = 8  # Tuned: the next try waits this many times the seconds that the last one lost.
_ASSUMED_MEMORY = 2**37  # Budget: in bytes, where the system does not tell.

# Where Linux's control groups keep the limit: in version 2, and in version 1.
_LIMIT_FILES = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


class _Allowance(threading.local):
    n_threads: int | None = None
    """Inside `one_thread`, how many a `Pace` may use."""

    mkl_is_pinned = False


_allowance = _Allowance()
_blas_lock = threading.Lock()
_FIRST_PROCESS = os.getpid()  # Fact: the one that imported this, and is no forked child.
if hasattr(os, "register_at_fork"):  # So that no child starts with the lock taken.
    os.register_at_fork(
        before=_blas_lock.acquire,
        after_in_parent=_blas_lock.release,
        after_in_child=_blas_lock.release,
    )


@cache
def _libraries(api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=api)


@contextmanager
def _torch_threads(n_threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    with _libraries("openmp").limit(limits=n_threads), ExitStack() as stack:
        if _allowance.mkl_is_pinned:
            torch.set_num_threads(n_threads)
            stack.callback(torch.set_num_threads, before)
        yield


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS. All threads may share its limit, so leave one of 1 to whoever has set it."""
    with _blas_lock:
        blas = _libraries("blas")
        paths = [found["filepath"] for found in blas.info() if found["num_threads"] > 1]
        limit = blas.select(filepath=paths).limit(limits=1)
    try:
        yield
    finally:
        with _blas_lock:
            limit.restore_original_limits()


@contextmanager
def flush_denormals(flush: bool) -> Iterator[None]:
    """Set for the calling thread whether denormal numbers become zero.

    They build up in the optimizer's moments, and are slow on many processors.
    """
    before = not np.array(1, dtype=np.int32).view(np.float32) > 0
    torch.set_flush_denormal(flush)
    try:
        yield
    finally:
        torch.set_flush_denormal(before)


def _mkl_is_pinned() -> bool:
    """Tell whether MKL has a count of its own, and so does not follow OpenMP.

    `torch.set_num_threads` gives it one for good, so we call that only if the user has.
    """
    if not torch.backends.mkl.is_available():
        return False
    with _libraries("openmp").limit(limits=1):
        return "mkl_get_max_threads() : 1\n" not in torch.__config__.parallel_info()


@contextmanager
def one_thread(*, strictly: bool = False) -> Iterator[None]:
    """Run a block on one thread, but for the steps of a `Pace`, or ``strictly`` those too."""
    if _allowance.n_threads is not None:
        yield
        return
    usual = torch.get_num_threads()  # torch sets the count on first use, which would undo ours.
    # A worker thread has siblings to share the cores with, and a forked child would hang in the
    # thread pool of its parent.
    alone = threading.current_thread() is threading.main_thread() and os.getpid() == _FIRST_PROCESS
    _allowance.mkl_is_pinned = usual > 1 and _mkl_is_pinned()
    _allowance.n_threads = min(usual, _MOST_THREADS) if alone and not strictly else 1
    try:
        with _one_blas_thread(), _torch_threads(1):
            yield
    finally:
        _allowance.n_threads = None


class Pace:
    """Runs steps on several threads, for as long as that proves quicker than on one.

    Threads may add numbers up in another order, and then results would depend on the machine's
    load. So they are used only if ``rehearse``, which computes a step and changes nothing, gives
    the same bits on both. Make a pace inside `one_thread`.
    """

    def __init__(self, rehearse: Callable[..., list[torch.Tensor]]) -> None:
        self.n_threads = _allowance.n_threads or 1
        self._rehearse: Any = rehearse
        self._size: int | None = None
        self._alone: deque[float] = deque(maxlen=_TIMED_STEPS)
        self._wait = _SECONDS_BEFORE_TRYING
        self._credit: float | None = None
        """In steps on one thread. None while there is only that thread."""

    def run(self, size: int, step: Callable[..., Result], *args: Any) -> Result:
        """Return ``step(*args)``. A step of another ``size`` than the first gets one thread."""
        self._size = self._size or size
        if self.n_threads == 1 or size != self._size:
            return step(*args)
        start = perf_counter()
        if self._credit is not None:
            with _torch_threads(self.n_threads):
                result = step(*args)
            self._charge(perf_counter() - start)
            return result
        result = step(*args)
        self._alone.append(perf_counter() - start)
        self._wait -= self._alone[-1]
        if self._wait <= 0 and len(self._alone) > 1:
            self._try_threads(*args)
        return result

    def _try_threads(self, *args: Any) -> None:
        self._credit = _FIRST_CREDIT
        if self._rehearse:
            start = perf_counter()
            with _torch_threads(self.n_threads):
                with flush_denormals(False):  # New threads would keep the setting for life.
                    torch.ones(2**17).sum()
                threaded = self._rehearse(*args)
            self._charge(perf_counter() - start - median(self._alone))
            if not all(map(torch.equal, threaded, self._rehearse(*args))):
                self.n_threads = 1
            self._rehearse = None

    def _charge(self, seconds: float) -> None:
        assert self._credit is not None
        usual = median(self._alone)
        self._credit = min(_MOST_CREDIT, self._credit + _WORTHWHILE - seconds / usual)
        if self._credit < 0:
            self._wait = _BACK_OFF * (_FIRST_CREDIT - self._credit) * usual
            self._credit = None


def check_device(device: str | torch.device) -> None:
    """Refuse a device on which torch cannot make a tensor and read it back."""
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"device={device!r} is not available here: {str(error).splitlines()[0]} "
            "Use device='cpu', or install a build of torch for that device."
        ) from None


@cache
def memory_limit(root: Path = Path("/")) -> int:
    """Return the machine's memory in bytes, or the limit of this process's container if lower."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows does not tell.
        return _ASSUMED_MEMORY
    memberships = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    for _, controllers, group in memberships:
        if controllers in _LIMIT_FILES:
            folder, name = _LIMIT_FILES[controllers]
            own = Path(group.lstrip("/"))  # The groups above it bound it too.
            found = (_text(root / folder / path / name) for path in (own, *own.parents))
            limits += map(int, filter(str.isdigit, found))
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
