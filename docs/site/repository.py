"""A MkDocs hook for what lies outside docs/: the README, and the source files that pages link to.

Links are written for a reader of the plain files. Here they are turned to the pages of the site.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
README = ROOT / "README.md"
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")  # the path of a relative link


def place_in_site(path):
    if path == README:
        return DOCS / "index.md"
    return path if path.is_relative_to(DOCS) else DOCS / "source" / f"{path.relative_to(ROOT)}.md"


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=README.read_text()))
    linked = {
        (page.parent / link).resolve()
        for page in [README, *DOCS.rglob("*.md")]
        for link in LINK.findall(page.read_text())
    }
    for path in sorted(linked - {README}):
        if path.is_file() and not path.is_relative_to(DOCS):
            name = place_in_site(path).relative_to(DOCS).as_posix()
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, name, content=listing(path), inclusion=hidden))


def listing(path):
    return (
        "---\nsearch: {exclude: true}\nhide: [toc]\n---\n"
        f"# `{path.relative_to(ROOT)}`\n\n````{path.suffix[1:]}\n{path.read_text()}````\n"
    )


def on_page_markdown(markdown, page, **_):
    here = DOCS / page.file.src_uri
    folder = ROOT if here == place_in_site(README) else here.parent

    def turned(link):
        return os.path.relpath(place_in_site((folder / link[0]).resolve()), here.parent)

    return markdown if here.is_relative_to(DOCS / "source") else LINK.sub(turned, markdown)
