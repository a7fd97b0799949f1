"""Makes the site from pages that are written to be read in a checkout too.

Formulas become MathML, so the site needs no script. A file of the repository that a page links to
gets a page of its own.
"""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()[^)#]+(?=[^)]*\))")
FORMULA = re.compile(r"^```math\n(.*?)^```", re.DOTALL | re.MULTILINE)


def _address(target: Path) -> str:
    if target.is_relative_to(ROOT / "docs"):
        return target.relative_to(ROOT / "docs").as_posix()
    return PAGES.get(target) or f"files/{'-'.join(target.relative_to(ROOT).parts)}.md"


def _shown(target: Path) -> str:
    if target.is_dir():
        files = sorted(path for path in target.iterdir() if path.suffix in (".py", ".toml"))
        body = "".join(f"## {path.name}\n\n{_block(path)}" for path in files)
    elif target.suffix == ".ipynb":
        cells = json.loads(target.read_text("utf-8"))["cells"]
        forms = {"code": "```python\n{}\n```\n\n", "markdown": "{}\n\n"}
        return "".join(forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells)
    else:
        body = _block(target)
    return f"# {html.escape(target.relative_to(ROOT).as_posix())}\n\n{body}"


def _block(path: Path) -> str:
    language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
    return f"```{language}\n{path.read_text('utf-8')}```\n\n"


def on_files(files: Any, config: Any) -> Any:
    generated = {}
    for source in [*PAGES, *(ROOT / "docs").glob("*.md")]:
        text = source.read_text("utf-8")
        generated |= {PAGES[source]: text} if source in PAGES else {}
        for target in ((source.parent / link).resolve() for link in LINK.findall(text)):
            if _address(target).startswith("files/"):
                generated[_address(target)] = _shown(target)
    for address, content in generated.items():
        files.append(File.generated(config, address, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **others: Any) -> str:
    if page.file.src_uri.startswith("files/"):
        return markdown
    folder = ROOT if page.file.src_uri in PAGES.values() else ROOT / "docs"
    linked = LINK.sub(lambda link: _address((folder / link[0]).resolve()), markdown)
    return FORMULA.sub(lambda found: f"<div>{convert(found[1], display='block')}</div>", linked)
