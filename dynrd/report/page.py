"""A report as HTML: one file that needs no network, or the same inside a notebook."""

import re
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import cast

from dynrd.report.findings import Plot
from dynrd.report.outline import Block, Box, Checklist, Heading, Pairs, Text

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>body {{ margin: 0; background: #fff; }} @page {{ margin: 18mm; }}</style>
</head>
<body>
{body}
</body>
</html>
"""


def whole(blocks: Sequence[Block]) -> str:
    """Return a complete HTML page, whose list of checks links to their sections."""
    title = escape(cast(Heading, blocks[0]).text)
    return _PAGE.format(title=title, body=fragment(blocks, linked=True))


def fragment(blocks: Sequence[Block], linked: bool = False) -> str:
    """Return the report as one element, whose styles apply only inside it, for a notebook."""
    css = resources.files("dynrd.report").joinpath("page.css").read_text(encoding="utf-8")
    start = '<article class="dynrd-report tex2jax_ignore mathjax_ignore">'
    parts = [_block(block, linked) for block in blocks]
    return "\n".join([start, f"<style>\n{css}</style>", *parts, "</article>"])


def _block(block: Block, linked: bool = False) -> str:
    match block:
        case Heading(text, level, check, status):
            anchor = f' id="{check}"' if check and linked else ""
            return f"<h{level}{anchor}>{escape(text)}{status and ' ' + _badge(status)}</h{level}>"
        case Text(words, lead, kind):
            body = escape(str(words))
            if kind == "code":
                body = f"<code>{body}</code>"
            lead = lead and f"<strong>{escape(lead)}</strong> "
            return f'<p class="dynrd-{kind or "text"}">{lead}{body}</p>'
        case Box(title, parts):
            inside = "".join(map(_block, parts))
            return f'<section class="dynrd-box"><h3>{escape(title)}</h3>{inside}</section>'
        case Checklist(rows):
            lines = "\n".join(_check(row, linked) for row in rows)
            return f'<table class="dynrd-checks">\n{lines}\n</table>'
        case Pairs(pairs):
            items = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in pairs)
            return f"<dl>{''.join(items)}</dl>"
        case Plot(_, caption):
            return f"<figure>{_svg(block)}<figcaption>{escape(caption)}</figcaption></figure>"
    return f'<div class="dynrd-scroll" tabindex="0">{block.as_html()}</div>'


def _badge(status: str) -> str:
    return f'<span class="dynrd-status dynrd-{status.lower().replace(" ", "-")}">{status}</span>'


def _check(row: Sequence[str], linked: bool) -> str:
    name, title, status, result = row
    label = f'<a href="#{name}">{escape(title)}</a>' if linked else escape(title)
    return (
        f'<tr><th scope="row">{label}</th><td>{_badge(status)}</td><td>{escape(result)}</td></tr>'
    )


def _svg(plot: Plot) -> str:
    """Return a figure as inline SVG, without the style sheet and ids that would affect others."""
    svg = plot.render("svg").decode()
    svg = svg[svg.index("<svg") :]
    start, rest = svg.split(">", 1)
    box = cast(re.Match[str], re.search('viewBox="[^"]*"', start))[0]
    rest = re.sub(r"<style.*?</style>", "", rest, count=1, flags=re.DOTALL)
    rest = re.sub(r'<g id="[^"]*"', "<g", rest)
    return f'<svg {box} role="img" aria-label="{escape(plot.caption)}">{rest}'
