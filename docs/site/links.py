"""A Sphinx extension that lets the manual's pages stay plain Markdown.

MyST already warns of a link to a missing page, heading, image or file. This adds the sidebar, links
for citations, and the checks that MyST lacks.
"""

import re
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.logging import getLogger

PARTS = ("Learn", "Do", "Look up", "Understand")
SOURCE_FOLDERS = ("lipflight", "flight", "analysis", "pipeline", "benchmarks", "examples")
SOURCE_SUFFIXES = {".py", ".yaml", ".html", ".ipynb"}
NAMED_PAGE = re.compile(r"(?<![\w/])(docs/[\w-]+)\.md(?:#([\w-]+))?")
BIBLIOGRAPHY = "docs/references"
CITATION = re.compile(r"\b([A-Z][A-Za-z]+\d{4}[a-z]?)\b")

logger = getLogger(__name__)


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """List in the sidebar the pages that the index links to under the heading of each part."""
    if page == app.config.root_doc:
        sections = dict(re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE))
        for part in PARTS:
            pages = "\n".join(re.findall(r"\]\(([^)#]+)\.md\)", sections[part]))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{pages}\n```\n"


def check_page(app: Sphinx, tree: nodes.document) -> None:
    """Accept a link to a folder. Refuse a remote image, and a file outside the checkout."""
    page = app.env.docname
    folder = (app.srcdir / page).parent
    if not page.startswith("docs/"):
        app.env.metadata[page]["orphan"] = True
    for image in tree.findall(nodes.image):
        if "//" in image["uri"]:
            logger.warning(f"the site must not load {image['uri']}", location=image)
    for link in tree.findall(addnodes.download_reference):
        if not (folder / link["reftarget"]).resolve().is_relative_to(app.srcdir):
            logger.warning(f"{link['reftarget']} is outside the repository", location=link)
    for link in list(tree.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and (folder / link["reftarget"]).is_dir():
            # A git host lists a folder. The site has no page for it, and shows only the text.
            link.replace_self(link[0].children)


def check_pages_named_in_source(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a page or a heading that the source names, and that the manual lacks."""
    paths = (path for name in SOURCE_FOLDERS for path in Path(app.srcdir, name).rglob("*"))
    for path in sorted(path for path in paths if path.suffix in SOURCE_SUFFIXES):
        for named in NAMED_PAGE.finditer(path.read_text(encoding="utf-8")):
            page, heading = named.groups()
            headings = env.metadata.get(page, {}).get("myst_slugs", {})
            if page not in env.found_docs or (heading and heading not in headings):
                logger.warning(f"{path} names {named[0]}, which does not exist")


def link_citations(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Link each key, such as the one in [Ljung1999], to its entry in the bibliography."""
    if BIBLIOGRAPHY not in app.env.found_docs:
        return
    if page == BIBLIOGRAPHY:
        for entry in tree.findall(nodes.list_item):
            entry["ids"] += CITATION.findall(entry.astext().partition("]")[0])
        return
    entries = app.env.doc2path(BIBLIOGRAPHY).read_text(encoding="utf-8")
    uri = app.builder.get_relative_uri(page, BIBLIOGRAPHY)
    for text in list(tree.findall(nodes.Text)):
        pieces = CITATION.split(text)
        if len(pieces) > 1 and isinstance(text.parent, nodes.paragraph):
            linked = [
                nodes.reference("", piece, refuri=f"{uri}#{piece}", internal=True)
                if CITATION.fullmatch(piece) and f"[{piece}]" in entries
                else nodes.Text(piece)
                for piece in pieces
            ]
            # Equal texts compare equal, so the place is found by identity.
            place = next(n for n, child in enumerate(text.parent) if child is text)
            text.parent[place : place + 1] = linked


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("doctree-read", check_page)
    app.connect("env-check-consistency", check_pages_named_in_source)
    app.connect("doctree-resolved", link_citations)
