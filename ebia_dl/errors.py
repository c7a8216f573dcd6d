"""What a user's mistake raises."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

NAMED = 3


class InputError(Exception):
    """A file, key or value cannot be used. The message names it, and the remedy.

    Examples:
        >>> try:
        ...     ebia_dl.load_site("no_such_site.yaml")
        ... except ebia_dl.InputError as error:
        ...     print(error)
    """


class UnavailableError(InputError):
    """A source of labels cannot serve. A command that has another source takes it, and gives `reason`."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(f"{reason} {remedy}".strip())
        self.reason = reason


def unless_checked(key: str) -> str:
    """The end of a message that refuses what is only unlikely."""
    return f"If you have checked it and it is right, add 'checked: true' to '{key}'."


def some_of(names: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED} more" if len(names) > NAMED else "")


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or else all of them."""
    choices = sorted(known)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
