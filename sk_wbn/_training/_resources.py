"""Fit the work to the machine: its devices, its memory and its arithmetic."""

import os
from functools import cache
from pathlib import Path

import torch

from sk_wbn._ensemble import Architecture

# Weights, gradient, two moments, the average, the best epoch, and a temporary.
_COPIES_OF_WEIGHTS = 7
_COPIES_OF_SIGNALS = 4
_ASSUMED_MEMORY = 2**37
# Where Linux's control groups keep the limit: in version 2, and in version 1.
_LIMIT_FILES = {
    "": ("sys/fs/cgroup", "memory.max"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def check_device(device: str | torch.device) -> None:
    """Refuse a device on which torch cannot make a tensor and read it back."""
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"device={device!r} is not available here: {str(error).splitlines()[0]} "
            "Use device='cpu', or install a build of torch for that device."
        ) from None


def check_memory(architecture: Architecture, batch_size: int) -> None:
    """Refuse networks whose training needs more memory than the machine has."""
    n_units = architecture.n_members * (sum(architecture.hidden_sizes) + architecture.n_classes)
    values = _COPIES_OF_WEIGHTS * architecture.n_weights + _COPIES_OF_SIGNALS * batch_size * n_units
    available = _memory_limit()
    if 4 * values > available:
        raise ValueError(
            f"Training {architecture.n_weights:,} weights needs about {4 * values / 2**30:,.0f} "
            f"GiB of memory, and the limit is {available / 2**30:,.0f} GiB. Lower "
            "hidden_layer_sizes, n_estimators, batch_size or the number of features."
        )


@cache
def _memory_limit(root: Path = Path("/")) -> int:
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
