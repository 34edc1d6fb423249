"""Versioned bundles of arrays, without pickle, and files that are never left half written."""

from __future__ import annotations

import io
import os
import tempfile
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamecg.errors import InputError


def write_arrays(arrays: Mapping[str, NDArray[Any]], kind: str, version: int) -> bytes:
    """Return an .npz file. The same arrays always give the same bytes."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as bundle:
        for name, values in sorted({**arrays, f"{kind}_format": np.array(version)}.items()):
            member = io.BytesIO()
            np.save(member, values, allow_pickle=False)
            bundle.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def read_arrays(
    stream: IO[bytes], kind: str, version: int, largest_bytes: int, origin: str
) -> dict[str, NDArray[Any]]:
    """Read what `write_arrays` wrote, or raise `InputError` saying what is wrong with it."""
    try:
        with zipfile.ZipFile(stream) as bundle:
            if sum(member.file_size for member in bundle.infolist()) > largest_bytes:
                raise ValueError(f"it unpacks to over {largest_bytes} bytes")
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(bundle.read(name)))
                for name in bundle.namelist()
            }
        found = int(arrays.pop(f"{kind}_format"))
        if not all(np.isfinite(values).all() for values in arrays.values()):
            raise ValueError("it holds numbers that are not finite")
    except (
        zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError,
        MemoryError, OSError,
    ) as error:  # fmt: skip
        raise InputError(f"{origin} is damaged, or is not a streamecg {kind}: {error}") from None
    if found > version:
        raise InputError(
            f"{origin} has {kind} format {found}, and this streamecg reads up to {version}; "
            "upgrade streamecg"
        )
    return arrays


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash, `path` holds either its old content or all of the new."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".", suffix=".partial")
    partial = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.chmod(0o644)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
