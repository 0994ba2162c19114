"""MkDocs hooks: the pages that come from the code, and from the files at the top of the project."""

import html
import importlib
import re
from pathlib import Path

from absl import flags
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import blr_keras
from blr_keras.cli.main import COMMANDS, describe_flag

ROOT = Path(__file__).absolute().parents[2]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the generated pages to those in `docs/`."""
    pages = {
        "index.md": read_for_site("README.md"),
        "changelog.md": read_for_site("CHANGELOG.md"),
        "reference/commands.md": list_commands(),
        "reference/python.md": list_public_names(),
    }
    for example in sorted((ROOT / "examples").glob("*.py")):
        code = example.read_text("utf-8")
        pages[f"examples/{example.stem}.md"] = f"# {example.name}\n\n```python\n{code}```\n"
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Points the links to the examples at their generated pages."""
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def read_for_site(name: str) -> str:
    """Returns a file from the top of the project, with its links as seen from `docs/`."""
    text = (ROOT / name).read_text("utf-8")
    return text.replace("](docs/", "](").replace("](CHANGELOG.md", "](changelog.md")


def list_commands() -> str:
    """Returns a page with every command and its flags."""
    lines = [
        "# Commands",
        "",
        "Write a flag as `--name=value`, and turn a switch on or off with `--name` or `--noname`.",
        "`--flagfile=FILE` reads further flags from a file, one a line.",
    ]
    for name, summary in COMMANDS.items():
        values: flags.FlagValues = importlib.import_module(f"blr_keras.cli.{name}").FLAGS
        lines += ["", f"## blr-keras {name}", "", summary, "", "| Flag | Does |", "|---|---|"]
        for flag in map(values.__getitem__, values):
            lines.append(f"| `--{flag.name}` | {_escape(describe_flag(flag))} |")
    return "\n".join(lines)


def list_public_names() -> str:
    """Returns a page on which mkdocstrings puts the docstring of every public name."""
    names = [name for name in blr_keras.__all__ if name != "blocks"]
    sections = {
        "Layers, models and training": [name for name in names if name[0].isupper()],
        "Functions": [name for name in names if name[0].islower()],
        "Other blocks": ["blocks"],
    }
    lines = ["# Python", "", "`import blr_keras as blr` gives these names. All others are private."]
    for title, section in sections.items():
        lines += ["", f"## {title}"]
        for name in section:
            lines += ["", f"::: blr_keras.{name}"]
    return "\n".join(lines)


def _escape(text: str) -> str:
    """Keeps a flag's help from being read as HTML or Markdown."""
    return re.sub(r"([|*_\\\[\]])", r"\\\1", html.escape(text, quote=False))
