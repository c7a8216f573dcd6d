"""Our texts speak of settlements. For a map of another entity, they take its word."""

import re
from dataclasses import dataclass

# Not within a key, a file's name or a path.
_OUR_WORD = (
    r"(?<![\w'/\\.=-])(?P<article>[Aa] )?(?P<word>[Ss]ettlement|[Vv]illage)(?P<plural>s?)(?![\w'/\\=-]|\.\w)"
)


def map_name(entity: str | None) -> str:
    """The stem of a map's files, and the name of its layer."""
    return entity.replace(" ", "_") if entity else "settlements"


def plural(word: str) -> str:
    if re.search("[^aeiou]y$", word):
        return f"{word[:-1]}ies"
    return f"{word}es" if word.endswith(("s", "x", "ch", "sh")) else f"{word}s"


@dataclass(frozen=True)
class Wording:
    entity: str | None = None
    names: tuple[str, ...] = ()  # the user's, which stay as they are

    def __call__(self, text: str) -> str:
        if self.entity is None:
            return text
        text = text.replace("settlements.gpkg", f"{map_name(self.entity)}.gpkg")
        return re.sub("|".join([*map(re.escape, self.names), _OUR_WORD]), self._replacement, text)

    def _replacement(self, match: re.Match[str]) -> str:
        if self.entity is None or not match["word"]:
            return match[0]
        word = plural(self.entity) if match["plural"] else self.entity
        article = match["article"] or ""
        if word[0].lower() in "aeiou":
            article = article.replace(" ", "n ")
        return article + (word[0].upper() + word[1:] if match["word"][0].isupper() else word)
