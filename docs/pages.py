"""MkDocs hooks: the README as the front page, and a reference of the public names."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import treeilqr


def on_files(files, config):
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    front = re.sub(r"\]\((?!docs/|#)", "](../", readme).replace("](docs/", "](")
    reference = "\n".join(["# Reference", *(f"\n::: treeilqr.{name}" for name in treeilqr.__all__)])
    for name, content in (("index.md", front), ("reference.md", reference)):
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    """The site holds no source files, so a link to one becomes its path."""
    return re.sub(r"\[([^]]+)\]\(\.\./([^)]+)\)", r"\1 (`\2`)", markdown)
