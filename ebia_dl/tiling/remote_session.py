"""How one run uses the network, and what it has learnt of it."""

from dataclasses import dataclass, field

DOWNLOADS = 16


@dataclass
class Token:
    """A signature for the files of one storage container."""

    query: str = field(repr=False)
    expiry: float  # seconds since 1970
    renewable: bool  # false for a replacement that has not yet worked: asking once more would not help
    refused: bool = False


@dataclass(frozen=True)
class RemoteSession:
    """The run's threads share this, so that they wait for a service once, and not once each."""

    downloads: int = DOWNLOADS
    max_missing_scenes: int | None = None  # None allows a few that are lastingly missing
    outages: dict[str, str] = field(default_factory=dict)  # why each service was given up on
    waits: dict[str, tuple[int, float]] = field(default_factory=dict)  # the last announced: attempt and end
    tokens: dict[str, Token] = field(default_factory=dict)
    searches: set[str] = field(default_factory=set)  # whose saved answers are of this run
    failed_queries: dict[str, str] = field(default_factory=dict)  # and why
