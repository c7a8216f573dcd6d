"""Clipped copies of a product, which keep its names or add a prefix or a suffix to them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ebia_dl.io.listing import File

ENDING = r"(?P<suffix>[-_. (].*)?\.\w+$"  # of a name in capitals, after the layer


class Member(NamedTuple):
    layer: str
    mark: str  # what its name has beyond the product's own
    file: File

    @property
    def folder(self) -> tuple[str, ...]:
        return self.file.parts[:-1]


def mark_of(before: str, after: str | None) -> str:
    return f"{before}*{after or ''}" if before or after else ""


def split_copies(members: Iterable[Member]) -> list[dict[str, File]]:
    """The files of each copy, by layer. An original is preferred to a clip beside it.

    Copies differ in mark or folder; but one product may also be spread over folders, one a band.
    """
    unique = {(each.layer, each.mark, each.folder): each for each in members}
    kept = [each for each in unique.values() if not each.mark or (each.layer, "", each.folder) not in unique]
    if not _repeats(kept):
        return [{each.layer: each.file for each in kept}]
    by_mark = defaultdict(list)
    for each in kept:
        by_mark[each.mark].append(each)
    clipped_in = {each.folder for each in kept if each.mark}
    copies: dict[object, dict[str, File]] = defaultdict(dict)
    for mark, group in by_mark.items():
        by_folder = _repeats(group)
        for each in group:
            if mark or each.folder not in clipped_in:
                copies[mark, each.folder if by_folder else None][each.layer] = each.file
    for layers in copies.values():  # clips share what was not clipped, such as metadata
        folders = {file.parts[:-1] for file in layers.values()}
        layers.update({each.layer: each.file for each in by_mark.get("", ()) if each.folder in folders})
    return list(copies.values())


def _repeats(members: Iterable[Member]) -> bool:
    layers = [each.layer for each in members if each.file.is_raster]
    return len(layers) > len(set(layers))
