"""Fit the work to the machine: its cores, its devices and its memory.

The threads of OpenMP and BLAS wait for each other by spinning. If one of them has lost its core to
another process or to a container's quota, each small operation takes a whole time slice. The
networks are too small to gain much from them anyway, so all work runs on one thread.
"""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

_ASSUMED_MEMORY = 2**37  # Budget: in bytes, where the system does not tell.

_blas_lock = threading.Lock()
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
def one_thread() -> Iterator[None]:
    """Run a block on one thread."""
    usual = torch.get_num_threads()  # torch sets the count on first use, which would undo ours.
    with _one_blas_thread(), _libraries("openmp").limit(limits=1), ExitStack() as stack:
        # torch.set_num_threads gives MKL a count of its own for good, so avoid it where we can.
        if usual > 1 and re.search(
            r"mkl_get_max_threads\(\) : (?!1\n)", torch.__config__.parallel_info()
        ):
            torch.set_num_threads(1)
            stack.callback(torch.set_num_threads, usual)
        yield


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


def check_device(device: str | torch.device) -> None:
    """Refuse a device on which torch cannot make a tensor and read it back."""
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"device={device!r} is not available here: {str(error).splitlines()[0]} "
            "Use device='cpu', or install a build of torch for that device."
        ) from None


def memory_limit() -> int:
    """Return the machine's memory in bytes. Windows does not tell."""
    is_told = hasattr(os, "sysconf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if is_told else _ASSUMED_MEMORY


class Pace:
    """Old formats: pickled nets hold one of these, and no longer use it."""
