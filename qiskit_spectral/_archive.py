"""Versioned files of arrays with a JSON header, written atomically and read without pickle."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral._errors import SpectralError

MAX_BYTES = 1 << 30
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, MemoryError)


def write_archive(
    path: Path,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    overwrite: bool = True,
) -> None:
    """Write a file that is either whole or absent, however the process ends."""
    text = json.dumps({"format": f"qiskit-spectral {kind}", "version": version, **header})
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), "u1"), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(temporary, path)
            except OSError:
                # Either another process was first, or this file system has no hard links.
                overwrite = not path.exists()
        if overwrite:
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def read_archive(
    path: Path, kind: str, newest: int
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield the header and the arrays. An entry that the body finds wrong is reported as damage."""
    with path.open("rb") as file:
        try:
            yield _read(file, kind, newest)
        except _NotOurs as error:
            raise SpectralError(f"{path} {error}") from None
        except (*_DAMAGE, OSError, RuntimeError, LookupError, TypeError, ValueError) as error:
            raise SpectralError(
                f"{path} is truncated or damaged ({type(error).__name__}: {error}). Restore it "
                "from a copy, or delete it to measure again."
            ) from error


class _NotOurs(Exception):
    """The file may be sound, but this release cannot read it."""


def _read(file: BinaryIO, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Array]]:
    foreign = _NotOurs(f"is not a qiskit-spectral {kind} file.")
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if "header.npy" not in archive.namelist():
            raise foreign
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise _NotOurs("unpacks to more than the limit of 1 GiB.")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        if not isinstance(header, dict) or header.get("format") != f"qiskit-spectral {kind}":
            raise foreign
        if header["version"] > newest:
            raise _NotOurs(
                f"has format version {header['version']}, newer than the {newest} that this "
                "release reads. Upgrade qiskit-spectral."
            )
        arrays = {name: stored[name] for name in stored.files if name != "header"}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("an array holds NaN or infinity")
    return header, arrays
