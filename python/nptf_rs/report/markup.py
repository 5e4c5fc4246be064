"""Pieces of HTML. Every text that passes through here is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

import polars as pl

from .text import cell


def element(tag: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def table(
    heads: Sequence[str], kinds: Sequence[str], rows: Iterable[Sequence[str] | str], kind: str = ""
) -> str:
    """`kinds` are the columns' classes. A row that is one text heads a group."""

    def row(texts: Sequence[str] | str, tag: str = "td") -> str:
        if isinstance(texts, str):
            return f'<tr class="group"><th colspan="{len(kinds)}">{escape(texts)}</th></tr>'
        cells = (element(tag, text, own) for text, own in zip(texts, kinds, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{row(heads, 'th')}</thead>" if heads else ""
    body = "\n".join(map(row, rows))
    return f'<div class="wide {kind}"><table>{head}<tbody>{body}</tbody></table></div>'


def frame(values: pl.DataFrame) -> str:
    kinds = ["number" if kind.is_numeric() else "name" for kind in values.dtypes]
    heads = [name.replace("uncorrected_", "uncorrected ") for name in values.columns]
    rows = (list(map(cell, values.columns, row)) for row in values.iter_rows())
    return table(heads, kinds, rows, "full")


def folded(title: str, *parts: str) -> str:
    return f"<details>{element('summary', title)}{''.join(parts)}</details>" if parts else ""


def figure(image: bytes, caption: str, is_broad: bool) -> str:
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    content = f'<img alt="{escape(caption)}" src="{source}">{element("figcaption", caption)}'
    return f'<figure class="{"broad" if is_broad else ""}">{content}</figure>'
