"""One HTML page that needs nothing from the network. All text is escaped here."""

import html
from collections.abc import Iterable
from pathlib import Path

SIGNATURE = '<!DOCTYPE html>\n<!-- rlwsweep report -->\n<html lang="en">'
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222;
  max-width: 1180px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd; }
p { max-width: 56em; }
pre { white-space: pre-wrap; background: #f5f6f8;
  padding: .8em 1em; border-radius: 4px; font-size: 13px; }
.warning { color: #9c4400; font-weight: 600; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(max(400px, 40%), 1fr));
  gap: 1em 2em; margin: 1em 0; }
.scroll { overflow: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .8em; text-align: right; border-bottom: 1px solid #e6e6e6; }
th { position: sticky; top: 0; background: #f5f6f8; }
"""


def is_ours(path: Path) -> bool:
    try:
        with path.open(encoding="utf-8") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except (OSError, ValueError):
        return False


def tag(name: str, text: object, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(str(text))}</{name}>"


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head = "".join(tag("th", name) for name in header)
    body = "".join(f"<tr>{''.join(tag('td', value) for value in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def document(title: str, body: Iterable[str], scripts: Iterable[str]) -> str:
    return "\n".join([
        SIGNATURE,
        '<head><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{STYLE}</style></head><body>',
        tag("h1", title), *body, *scripts, "</body></html>",
    ])  # fmt: skip
