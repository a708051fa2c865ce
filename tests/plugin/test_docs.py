"""The manual names only files and pages that exist."""

import re

import pytest
from support import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(CHECKOUT).as_posix())
def test_source_files_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    sources = re.findall(r"`(\w+/[\w/]+\.py)`", text)
    broken = [
        name for name in sources if not ((CHECKOUT / name).exists() or (CHECKOUT / "core" / name).exists())
    ]
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert not broken
