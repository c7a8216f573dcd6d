"""YAML as people mean it, and within limits."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from ebia_dl.errors import InputError
from ebia_dl.text.encodings import read_text

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 2_000_000, 20, 100_000  # the values count with aliases written out
_TAG = "tag:yaml.org,2002:"
# Under these keys, what looks like a number is a name or a code.
_TEXT_KEYS = ("name", "credits", "path", "layer", "column", "where", "buildings", "imagery", "reference")
_ESCAPED = re.compile("[\0-\x1f\x85\xa0\u2028\u2029]")  # what \r, \t, \L and the like stand for


class _Loader(yaml.SafeLoader):
    """Without the traps: `010` is ten or a code, `no` is a word, `"a\\b"` is a path, a key stands once."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = 0
        self._sizes: dict[int, tuple[int, int]] = {}  # of each finished node: its values, and its depth

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        mark, is_alias = event.start_mark, isinstance(event, yaml.AliasEvent)
        _require(self._depth < MAX_DEPTH, f"it is nested over {MAX_DEPTH} deep, which is the limit", mark)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            values, depths = zip((0, 0), *(self._sizes[id(each)] for each in _children(node)), strict=True)
            self._sizes[id(node)] = 1 + sum(values), 1 + max(depths)
        _require(id(node) in self._sizes, "an alias stands inside its own anchor", mark)
        count, depth = self._sizes[id(node)]
        _require(depth <= MAX_DEPTH, f"its aliases nest it over {MAX_DEPTH} deep, which is the limit", mark)
        _require(
            count <= MAX_VALUES, f"with its aliases it holds over {MAX_VALUES:,} values, the limit", mark
        )
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        self.flatten_mapping(node)
        mapping = {}
        for key_node, value_node in node.value:
            key = self.construct_object(key_node, deep=True)
            key = key if isinstance(key, int) else re.sub(r"[ -]+", "_", str(key).strip().lower())
            _require(key not in mapping, f"'{key}' is given twice", key_node.start_mark)
            for scalar in _scalars(value_node, at_any_depth=key == "where"):
                if key in _TEXT_KEYS:
                    _keep_spelling(scalar)
                if key != "credits":
                    _keep_backslashes(scalar)
            mapping[key] = self.construct_object(value_node, deep=True)
        return mapping


for _kind, _pattern in {
    "null": r"~|(?i:null)|",
    "bool": r"(?i:true|false)",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_yaml(path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 10**6} MB, so it is no site file. Check the path.")
    try:
        return yaml.load(read_text(path).expandtabs(2), _Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {getattr(error, 'problem', 'not text')}. "
            "Mend the YAML; paths with \\, * or : go in single quotes."
        ) from None


def _require(holds: bool, problem: str, mark: yaml.Mark) -> None:
    if not holds:
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _children(node: Any) -> list[Any]:
    if isinstance(node, yaml.MappingNode):
        return [each for pair in node.value for each in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []


def _scalars(node: yaml.Node, at_any_depth: bool) -> list[yaml.ScalarNode]:
    """A value, or those of its list."""
    if isinstance(node, yaml.ScalarNode):
        return [node]
    if isinstance(node, yaml.MappingNode) and not at_any_depth:
        return []
    return [scalar for child in _children(node) for scalar in _scalars(child, at_any_depth)]


def _keep_spelling(scalar: yaml.ScalarNode) -> None:
    """As numbers, 0702 and 1.10 would lose a zero."""
    kind = {_TAG + "int": int, _TAG + "float": float}.get(scalar.tag)
    if kind and str(kind(scalar.value)) != scalar.value:
        scalar.tag = _TAG + "str"


def _keep_backslashes(scalar: Any) -> None:
    """No path holds a control character, so in "data\\raw" the backslash is Windows'."""
    if scalar.style == '"' and _ESCAPED.search(scalar.value):
        scalar.value = scalar.start_mark.buffer[scalar.start_mark.pointer + 1 : scalar.end_mark.pointer - 1]
