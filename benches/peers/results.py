"""Measurements, and the file that keeps them between runs."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Digest:
    """A result as a multiset: the sum of its rows' hashes, and a weighted sum of each column of fractions."""

    rows: int
    hash: int
    sums: list[float]

    def agrees(self, other: "Digest") -> bool:
        exact = (self.rows, self.hash, len(self.sums)) == (other.rows, other.hash, len(other.sums))
        return exact and all(math.isclose(*pair, rel_tol=1e-5) for pair in zip(self.sums, other.sums, strict=True))


@dataclass(frozen=True)
class Measurement:
    """One workload on one engine, in seconds and bytes."""

    version: str
    load: float
    cold: float
    warm: float
    runs: int
    peak: int
    digest: Digest


@dataclass(frozen=True)
class Failure:
    reason: str
    limit: float | None = None
    """The seconds that it ran out of, if that is the reason."""


Outcome = Measurement | Failure


class Results:
    """The outcomes for one seed and scale. The file may hold others too."""

    def __init__(self, file: Path, seed: int, scale: float) -> None:
        self._file, self._prefix = file, f"seed {seed}, scale {scale:g}"

    def get(self, query: str, engine: str) -> Outcome | None:
        fields = self._read().get(f"{self._prefix}: {query} on {engine}")
        if fields is None:
            return None
        if "reason" in fields:
            return Failure(**fields)
        return Measurement(**{**fields, "digest": Digest(**fields["digest"])})

    def put(self, query: str, engine: str, outcome: Outcome) -> None:
        stored = {**self._read(), f"{self._prefix}: {query} on {engine}": asdict(outcome)}
        self._file.parent.mkdir(parents=True, exist_ok=True)
        partial = self._file.with_suffix(".partial")
        partial.write_text(json.dumps(stored, indent=1), encoding="utf-8")
        partial.replace(self._file)

    def _read(self) -> dict[str, dict[str, Any]]:
        return dict(json.loads(self._file.read_text(encoding="utf-8"))) if self._file.exists() else {}
