"""Write a tree of plain values and arrays to a safetensors file, and read it back.

The tree is JSON, in the tensor ``tree``. Each array in it points to another tensor of bytes.
"""

import json
import os
import secrets
import stat
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from sk_wbn._format import (
    NewerFormat,
    check_version,
    stamp,
)

_KEY = "sk_wbn"
# A safetensors file is eight bytes of header length, and then the header.
_SIGNATURE = b'{"__metadata__":{"%s":' % _KEY.encode()
_FAULTS = (
    safetensors.SafetensorError, ArithmeticError, AttributeError, LookupError, RuntimeError,
    TypeError, ValueError,
)  # fmt: skip

Tensors = dict[str, NDArray[np.uint8]]


def is_storable(value: Any) -> bool:
    """Tell whether `write` can store ``value``."""
    try:
        _pack(value, {})
    except TypeError:
        return False
    return True


def write(tree: Any, path: str | os.PathLike[str]) -> None:
    """Write ``tree`` with the format's version and a checksum."""
    tensors: Tensors = {}
    text = json.dumps(_pack(tree, tensors))
    header = {**stamp(), "crc32": _checksum(text.encode(), tensors)}
    tensors["tree"] = np.frombuffer(text.encode(), np.uint8)
    write_atomically(safetensors.numpy.save(tensors, metadata={_KEY: json.dumps(header)}), path)


def write_atomically(content: bytes, path: str | os.PathLike[str]) -> None:
    """Write beside ``path``, and move the file into place once it is safely on disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(
            f"{target} is a pipe or a device, which an atomic write would replace. Save to a "
            "regular file, and copy that."
        )
    draft = target.with_name(f".sk_wbn-{secrets.token_hex(8)}.tmp")
    old = target.stat() if target.is_file() else None
    try:
        # Closed to others from the start: a chmod would not shut out who has opened it by then.
        mode = 0o600 if old else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _inherit_access(draft, old)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit_access(draft: Path, old: os.stat_result) -> None:
    """Give ``draft`` the old file's mode, but no other group the rights of that file's."""
    if draft.stat().st_gid != old.st_gid:
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
    same_group = draft.stat().st_gid == old.st_gid
    draft.chmod(stat.S_IMODE(old.st_mode) & ~(0 if same_group else stat.S_IRWXG))


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn whatever malformed content makes a block raise into one clear error."""
    try:
        yield
    except NewerFormat:
        raise
    except _FAULTS as error:
        raise ValueError(
            f"{source} is truncated or damaged ({error}). Copy it or save the model again."
        ) from error


def read(path: str | os.PathLike[str]) -> tuple[Any, int]:
    """Return the tree in ``path`` and its version, or call the file foreign, newer or damaged."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        start = file.read(8 + len(_SIGNATURE))
    # The header's length is far below 2**32, so its upper four bytes are zero.
    if not (bytes(4) + _SIGNATURE).startswith(start[4:]):
        raise ValueError(
            f"{name} is not an sk_wbn model file. load reads only what estimator.save wrote; "
            "open a pickle with pickle or joblib."
        )
    with reading(name):
        with safetensors.safe_open(name, framework="np") as stored:
            header = json.loads(stored.metadata()[_KEY])
            check_version(header, name)
            tensors = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
        is_first = header["version"] == 1  # Old formats: it has the tree in the metadata.
        text = header["tree"].encode() if is_first else tensors.pop("tree").tobytes()
        if header["crc32"] != _checksum(text, tensors):
            raise ValueError("its checksum is wrong")
        return _unpack(json.loads(text), tensors), header["version"]


def _checksum(text: bytes, tensors: Tensors) -> int:
    checksum = zlib.crc32(text)
    for key in sorted(tensors):
        checksum = zlib.crc32(tensors[key].data, checksum)
    return checksum


def _pack(value: Any, tensors: Tensors) -> Any:
    """Turn ``value`` into JSON, tagging what JSON would change and moving arrays to ``tensors``."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_pack(item, tensors) for item in value]
    if isinstance(value, tuple | range):
        return {"tuple": _pack(list(value), tensors)}
    if isinstance(value, Mapping):
        return {"dict": [_pack(list(pair), tensors) for pair in value.items()]}
    if not isinstance(value, np.ndarray):
        raise TypeError(f"A {type(value).__name__} is not plain data.")
    if value.dtype == object:
        return {"objects": _pack(value.tolist(), tensors)}
    key = str(len(tensors))
    tensors[key] = value.ravel().view(np.uint8)
    return {"array": key, "dtype": value.dtype.str, "shape": value.shape}


def _unpack(node: Any, tensors: Tensors) -> Any:
    if isinstance(node, list):
        return [_unpack(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.frombuffer(tensors[node["array"]], node["dtype"]).reshape(node["shape"]).copy()
    if "objects" in node:
        return np.array(_unpack(node["objects"], tensors), dtype=object)
    if "tuple" in node:
        return tuple(_unpack(node["tuple"], tensors))
    return dict(_unpack(node["dict"], tensors))
