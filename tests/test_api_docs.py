"""The docstrings that the API reference is built from."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import pytest

import ebia_dl
import ebia_dl.config

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ebia_dl, ebia_dl.config)
    for name in module.__all__
    if name != "ModelConfig"  # a union
}


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == PUBLIC.keys()


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"ebia_dl.InputError"}))
def test_a_docstring_gives_every_argument_and_an_example_that_fits(name):
    public = PUBLIC[name]
    text, signature = inspect.getdoc(public), inspect.signature(public)
    arguments = text.partition("Args:\n")[2].partition("\n\n")[0]
    assert set(re.findall(r"^    \**(\w+):", arguments, re.MULTILINE)) == signature.parameters.keys()
    assert inspect.isclass(public) or "Returns:" in text

    code = "".join(example.source for example in doctest.DocTestParser().get_examples(text))
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    (call,) = (each for each in calls if ast.unparse(each.func).split(".")[-1] == public.__name__)
    signature.bind(*call.args, **{keyword.arg: keyword.value for keyword in call.keywords})
    if name.startswith("ebia_dl.config"):
        assert isinstance(eval(code, vars(ebia_dl.config).copy()), public)
