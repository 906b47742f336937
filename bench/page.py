"""Write results into the documentation, between a page's `<!-- name -->` marks."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
_PAGES = (DOCS / "benchmarks.md", ROOT / "README.md")


def publish(blocks: dict[str, str]) -> None:
    """Blocks that are not given stay as they are."""
    names = "|".join(map(re.escape, blocks))
    marked = re.compile(rf"(<!-- ({names}) -->\n).*?(<!-- end -->)", re.S)
    for page in _PAGES:
        text = page.read_text(encoding="utf-8")
        text = marked.sub(lambda mark: f"{mark[1]}\n{blocks[mark[2]]}\n\n{mark[3]}", text)
        page.write_text(text, encoding="utf-8")
