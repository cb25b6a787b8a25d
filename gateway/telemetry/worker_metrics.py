"""Where workers post their metrics for each other: one file each, in a folder of this run.

A scrape reads only what was posted, its own worker's share included, so no counter goes
backwards when the next scrape reaches another worker.
"""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import orjson

from gateway.telemetry.metrics import FAMILIES, Sample


class WorkerMetrics:
    """The place of one `worker`. Every method blocks on the disk, and may raise OSError."""

    def __init__(self, folder: Path, worker: int) -> None:
        self._file = folder / f"{worker}.json"

    def post(self, samples: Iterable[Sample]) -> None:
        draft = self._file.with_suffix(".draft")
        draft.write_bytes(orjson.dumps([tuple(sample) for sample in samples]))
        draft.replace(self._file)

    def read_all(self) -> list[Sample]:
        files = sorted(self._file.parent.glob("*.json"))
        return [sample for file in files for sample in _read(file)]

    def retire(self) -> None:
        """The worker is gone: what it counted stays, what it gauged does not."""
        with suppress(FileNotFoundError):
            self.post(s for s in _read(self._file) if FAMILIES[s.family].kind != "gauge")


def _read(file: Path) -> list[Sample]:
    return [Sample(*fields) for fields in orjson.loads(file.read_bytes())]
