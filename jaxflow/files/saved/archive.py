"""A tree of plain data and arrays in one .npz file, with a format version and no pickle."""

import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow import resources
from jaxflow.errors import InputError
from jaxflow.files.atomic import write_atomic

FORMAT = 3


def write_archive(path: Path, tree: Any) -> None:
    """Store nested dicts and lists. An array that occurs several times is stored once."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}

    def pack(node: Any) -> Any:
        if isinstance(node, np.ndarray) and node.ndim:
            return {"$array": arrays.setdefault(id(node), (f"a{len(arrays)}", node))[0]}
        if isinstance(node, np.ndarray | np.generic):
            return pack(node.item())
        if isinstance(node, dict):
            return {"$dict": [[key, pack(value)] for key, value in node.items()]}
        if isinstance(node, list | tuple):
            return [pack(entry) for entry in node]
        if isinstance(node, complex):
            return {"$complex": repr(node)}
        if isinstance(node, float) and not math.isfinite(node):
            return {"$float": repr(node)}
        return node

    manifest = json.dumps({"format": FORMAT, "content": pack(tree)}, allow_nan=False).encode()
    buffer = io.BytesIO()
    members: Any = dict(arrays.values(), manifest=np.frombuffer(manifest, np.uint8))
    np.savez(buffer, allow_pickle=False, **members)
    write_atomic(path, buffer.getvalue())


def read_archive(path: Path) -> Any:
    """The tree that `write_archive` stored, with lists for tuples."""
    try:
        with zipfile.ZipFile(path) as members:
            size = sum(member.file_size for member in members.infolist())
        resources.check_memory(size, f"{path}: loading it", "Load it on a larger machine.")
        with np.load(path, allow_pickle=False) as file:
            manifest = json.loads(file["manifest"].tobytes())
            if manifest["format"] > FORMAT:
                raise InputError(
                    f"{path}: it has format {manifest['format']}, and this jaxflow reads up to "
                    f"{FORMAT}. Upgrade jaxflow."
                )
            return _unpack(manifest["content"], {name: file[name] for name in file.files})
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror or error}).") from None
    except Exception as error:  # A damaged zip file fails in a dozen ways.
        raise InputError(
            f"{path}: it is damaged, or not a saved run ({error!s:.100}). Copy it again, or start "
            "anew with --force (force=True) in place of resuming. Any pulse.csv beside it can be "
            "the guess."
        ) from None


def _unpack(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return [_unpack(entry, arrays) for entry in node]
    if not isinstance(node, dict):
        return node
    if "$dict" in node:
        return {key: _unpack(value, arrays) for key, value in node["$dict"]}
    if "$complex" in node:
        return complex(node["$complex"])
    return arrays[node["$array"]] if "$array" in node else float(node["$float"])
