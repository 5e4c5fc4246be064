"""Sphinx's settings. The pages are plain Markdown, so their table of contents is added here."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

import nptf_rs

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

project, version = "nptf-rs", nptf_rs.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title, html_show_copyright = "furo", f"nptf-rs {version}", False
html_theme_options = {"light_css_variables": {"code-font-size": "11.5px"}}
myst_heading_anchors, nb_execution_mode = 3, "off"
default_role, autodoc_typehints = "literal", "none"
napoleon_use_ivar, napoleon_use_param, napoleon_attr_annotations = True, False, False


def write_reference(_: Any) -> None:
    import public

    (HERE / "reference").mkdir(exist_ok=True)
    for place, module in enumerate(public.MODULES):
        title = f"nptf_rs.{module}".rstrip(".")
        lines = [title, "=" * len(title), ""]
        for name, value in public.names(module):
            if not inspect.isclass(value):
                lines += [f".. autofunction:: {name}", ""]
                continue
            lines.append(f".. autoclass:: {name}" + "()" * (value.__name__ in public.RESULTS))
            if value.__name__ not in public.RESULTS or value.__name__ in public.SOME_MEMBERS:
                own = public.members(value)
                lines += [f"   :members: {', '.join(own)}", ""] if own else [""]
            else:
                lines += ["   :members:", "   :inherited-members:", ""]
        (HERE / "reference" / f"{place}.rst").write_text("\n".join(lines), encoding="utf-8")


def add_contents(_: Any, page: str, source: list[str]) -> None:
    if page == "api":
        source[0] += "\n```{toctree}\n:glob:\n:maxdepth: 1\n\nreference/*\n```\n"
    for part in source[0].split("\n## ")[1:] if page == "index" else ():
        pages = "\n".join(re.findall(r"\]\((\S+)\.\w+\)", part))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part.split()[0]}\n\n{pages}\n```\n"


def as_plain_text(_: Any, *described: Any) -> None:
    """Bars and stars in a docstring are mathematics, and not markup."""

    def escaped(found: re.Match[str]) -> str:
        return f"\\{found[0]}" if found[2] else (found[1] and "^\\ ") + found[0].removeprefix("^")

    lines = described[-1]
    lines[:] = [re.sub(r"(\^?)`[^`]*`|([|*])", escaped, line) for line in lines]


def setup(app: Any) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", as_plain_text, priority=100)
