"""The one exception that a user's mistake raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """A file, key or value cannot be used. The message names it, and the remedy.

    Examples:
        >>> try:
        ...     ebia_dl.load_site("no_such_site.yaml")
        ... except ebia_dl.InputError as error:
        ...     print(error)
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or else all of them."""
    choices = sorted(known)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
