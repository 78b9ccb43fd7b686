"""Records on disk, one file each, so that no result outlives its process in memory alone."""

import os
import secrets
import uuid
from pathlib import Path

from qiskit_spectral._archive import read_archive, write_archive
from qiskit_spectral._errors import SpectralError
from qiskit_spectral._hashing import digest
from qiskit_spectral.execution._requests import Record, Request

VERSION = 1


class Store:
    """A directory of records, found by a hash of the device and of the request.

    Files are only ever added, each under a name of its own, so processes can share a store.
    """

    def __init__(self, directory: str | os.PathLike[str], device: str) -> None:
        self._directory, self._device = Path(directory).expanduser().resolve(), device
        manifest = self._directory / "store.npz"
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                header = {"seed": secrets.randbits(52)}
                write_archive(manifest, "store", VERSION, header, {}, overwrite=False)
            with read_archive(manifest, "store", VERSION) as (header, _):
                # Stands in for seed=None, so that a second run asks for the same rows.
                self.seed = int(header["seed"])
        except OSError as error:
            raise SpectralError(
                f"Cannot use {directory} as a store ({error}). Name a writable directory."
            ) from error

    def get(self, request: Request, not_before: float) -> Record | None:
        """The earliest record that is young enough: all processes then agree on one."""
        folder, stem = self._place(request)
        records = [self._read(path, request) for path in sorted(folder.glob(f"{stem}.*.npz"))]
        young = [record for record in records if record.time >= not_before]
        return min(young, key=lambda record: record.time, default=None)

    def put(self, request: Request, record: Record) -> None:
        folder, stem = self._place(request)
        folder.mkdir(parents=True, exist_ok=True)
        header = {
            "device": self._device,
            "request": request.key,
            "terms": request.labels,
            "shots": record.shots,
            "time": record.time,
        }
        arrays = {"angles": request.values, "values": record.values}
        write_archive(
            folder / f"{stem}.{uuid.uuid4().hex[:8]}.npz", "record", VERSION, header, arrays
        )

    def _place(self, request: Request) -> tuple[Path, str]:
        stem = digest(self._device, request.key)[:32]
        return self._directory / stem[:2], stem

    def _read(self, path: Path, request: Request) -> Record:
        with read_archive(path, "record", VERSION) as (header, arrays):
            found = header["device"], header["request"], arrays["values"].shape
            if found != (self._device, request.key, (len(request.values), len(request.labels))):
                raise ValueError("it holds another circuit's or device's rows")
            return Record(arrays["values"], float(header["shots"]), float(header["time"]))
