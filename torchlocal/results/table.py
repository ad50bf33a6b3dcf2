"""The releases of one call, as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchlocal.results.release import Release, summary


@dataclass(frozen=True)
class ReleaseTable(Sequence[Release]):
    """The releases of one call, by position or by term. Together they cost (epsilon, delta)."""

    releases: tuple[Release, ...]
    aliases: tuple[str, ...] = field(default=(), compare=False)  # x0 and so on, where the terms have names

    @property
    def epsilon(self) -> float:
        return self.releases[0].epsilon

    @property
    def delta(self) -> float:
        return self.releases[0].delta

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.releases[key]
        return (dict(zip(self.aliases, self, strict=False)) | {release.term: release for release in self})[key]

    def __iter__(self) -> Iterator[Release]:
        return iter(self.releases)

    def __len__(self) -> int:
        return len(self.releases)

    def summary(self, level: float = 0.95) -> str:
        """The table of coefficients, laid out as statsmodels does."""
        return summary(self.releases, level)

    def __repr__(self) -> str:
        return self.summary()
