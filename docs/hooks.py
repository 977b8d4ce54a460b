"""What the site needs beyond MkDocs: the notebooks, links, and formulas that need no script."""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# latex2mathml leaves out the spacing that TeX gives to functions, bars and slashes.
SPACING = {
    r"<mi>(ln|exp)</mi>": r'<mo lspace="0.15em" rspace="0.15em">\1</mo>',
    r"<mo>(&#x0007C;|&#x02016;|&#x0002F;)</mo>": r'<mi mathvariant="normal">\1</mi>',
}
PAGE_IN_A_DOCSTRING = re.compile(r"\bdocs/([\w/-]+)\.md")


def on_files(files, config):
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    """In a checkout the notebooks lie beside `docs/`, and in the site they lie inside it."""
    return markdown.replace("../notebooks/", "notebooks/")


def on_page_content(content, page, **_):
    def as_mathml(match):
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        tag, display = match[1], "inline" if match[1] == "span" else "block"
        formula = convert(latex, display=display)
        for pattern, spaced in SPACING.items():
            formula = re.sub(pattern, spaced, formula)
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    if star := re.search(r"\w<em>.{0,40}", content):
        logging.getLogger("mkdocs").warning(f"{page.url}: escape the star in {star[0]!r}")
    if page.url == "reference/api.html":
        content = PAGE_IN_A_DOCSTRING.sub(r'<a href="../\1.html">\1</a>', content)
    return FORMULA.sub(as_mathml, content)
