"""Measures the sections of a page, each a module with `measure(work) -> Markdown`, and rewrites them."""

from __future__ import annotations

import argparse
import importlib
import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from .harness import CHECKOUT, SHARED

PAGES = {
    "accuracy": CHECKOUT / "docs/accuracy.md",
    "speed": CHECKOUT / "docs/performance.md",
    "network": CHECKOUT / "docs/methods/photo-network.md",
    "heights": CHECKOUT / "docs/methods/height-network.md",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("page", choices=PAGES)
    parser.add_argument("sections", nargs="*", help="the default is all on the page")
    parser.add_argument("--work", type=Path, help="keep inputs and results in this folder")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if not SHARED.is_dir():
        sys.exit("The benchmarks need the reference data and tools beside the checkout, in ../shared.")
    page = PAGES[options.page]
    with tempfile.TemporaryDirectory() as temporary:
        work = (options.work or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        for name in options.sections or re.findall(r"<!-- measured: (\w+) -->", page.read_text()):
            # A child's peak memory starts at its parent's, so each section gets a parent of its own.
            with ProcessPoolExecutor(1, get_context("fork")) as process:
                section = importlib.import_module(f".{options.page}.{name}", __package__)
                text = process.submit(section.measure, work).result()
            print(f"## {name}\n\n{text}\n", flush=True)
            if not options.print:
                replace_section(page, name, text)


def replace_section(page: Path, name: str, text: str) -> None:
    before, opening, rest = page.read_text().partition(f"<!-- measured: {name} -->")
    if not opening:
        sys.exit(f"{page.name} has no section {name}.")
    page.write_text(f"{before}{opening}\n{text}\n{rest[rest.index('<!-- end -->') :]}")


main()
