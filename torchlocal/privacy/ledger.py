"""A Budget kept in a file, which outlives the process and is shared safely between processes."""

import hashlib
import json
import os
import shutil
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from torchlocal import checks
from torchlocal.privacy.budget import Budget
from torchlocal.privacy.composition import Cost

FORMAT = "torchlocal-ledger"
# A ledger becomes version 2 with its first charge for people, which a reader of version 1 would take for rows.
ROWS_VERSION, PEOPLE_VERSION = 1, 2


class Ledger(Budget):
    """Opens an existing ledger. A missing or damaged one is an error, never a fresh budget."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).resolve()  # so that all links to the file share one lock
        record = self._read()
        super().__init__(record["epsilon"], record["delta"])

    @classmethod
    def create(cls, path: str | os.PathLike, epsilon: float, delta: float) -> "Ledger":
        epsilon, delta = checks.guarantee(epsilon, delta)
        target = Path(path).resolve()
        if not target.parent.is_dir():
            raise ValueError(f"the folder for {path} does not exist")
        with _lock(target):
            if target.exists():
                raise ValueError(f"{path} already exists; a ledger is never reset")
            _write(
                target, {"format": FORMAT, "version": ROWS_VERSION, "epsilon": epsilon, "delta": delta, "charges": []}
            )
        return cls(target)

    @property
    def costs(self) -> tuple[Cost, ...]:
        return tuple(Cost(**{k: v for k, v in charge.items() if k != "time"}) for charge in self._read()["charges"])

    def charge(self, cost: Cost) -> None:
        """Record `cost`. It is on disk when this returns."""
        with self._lock, _lock(self.path):
            self.check(cost)
            record = self._read()
            record["charges"].append({**asdict(cost), "time": datetime.now(UTC).isoformat(timespec="seconds")})
            _write(self.path, record | ({} if cost.unit == "row" else {"version": PEOPLE_VERSION}))

    def _times(self) -> list[str]:
        return [charge["time"][:16].replace("T", " ") for charge in self._read()["charges"]]

    def _read(self) -> dict[str, Any]:
        if not self.path.exists():
            raise ValueError(f"there is no ledger {self.path}; start one with `torchlocal ledger create`")
        if self.path.stat().st_nlink > 1:
            raise ValueError(
                f"{self.path} has a second hard link, which would keep the old balance; use a symbolic link"
            )
        damaged = ValueError(
            f"{self.path} is damaged or is not a ledger; it was left as it is. Restore it from a backup"
        )
        try:
            record = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError):
            raise damaged from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise damaged
        if record.get("version") not in (ROWS_VERSION, PEOPLE_VERSION):
            raise ValueError(
                f"{self.path} has ledger version {record.get('version')!r}, but this torchlocal reads versions 1 and 2"
            )
        if record.pop("sha256", None) != _digest(record):
            raise damaged
        return record


def _lock(path: Path) -> FileLock:
    return FileLock(f"{path}.lock")


def _digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _write(path: Path, record: dict[str, Any]) -> None:
    """Replace the file in one step, so that a kill at any moment leaves the old record or the new."""
    draft = path.with_name(f"{path.name}.draft")
    with draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps({**record, "sha256": _digest(record)}, indent=1) + "\n")
        file.flush()
        os.fsync(file.fileno())
    if path.exists():
        shutil.copymode(path, draft)
    os.replace(draft, path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
