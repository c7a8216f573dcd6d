"""What MkDocs needs to build the site from this repository."""

from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLISHED = (
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "CITATION.cff",
    "docs/*.md",
    "docs/pictures/*",
    "checkpoints/*/README.md",
    "notebooks/*.ipynb",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The site mirrors the repository, so that one relative link serves both."""
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT).as_posix() for pattern in PUBLISHED for path in ROOT.glob(pattern))
    ours = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*of_theme, *ours])


class SettingsAreDataclasses(griffe.Extension):
    """The reference is read from the source, where `@settings` does not look like a dataclass."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        for decorator in cls.decorators:
            if decorator.callable_path.endswith(".settings"):
                dataclass = griffe.ExprName("dataclass", "dataclasses")
                decorator.value = griffe.ExprCall(dataclass, [griffe.ExprKeyword("kw_only", "True")])
