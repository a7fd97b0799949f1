"""Every example in the manual and in examples/ runs."""

import os
import re
import shlex
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from studies import DATA, ROOT, warned

import tfspde
from tfspde.spde.kernels import notice

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r'^```(sh|python|toml title="(.*?)")\n(.*?)^```\n(?:\n```text\n(.*?)^```)?',
    re.DOTALL | re.MULTILINE,
)
# Such as "-2.2e-04 (se 5e-05)". Its digits depend on how many trajectories the checks take.
BIAS = re.compile(r"[-+]\d\.\de[-+]\d+\s+\(se\s+\S+\)")


def words(output):
    return BIAS.sub("BIAS", output).split()


def assert_shown(printed, shown):
    """Word for word, but for a bias's digits, and a last digit that a processor rounds its way."""
    assert len(words(printed)) == len(words(shown)), printed
    for printed_word, shown_word in zip(words(printed), words(shown), strict=True):
        if printed_word == shown_word:
            continue
        actual = Decimal(printed_word.rstrip(");"))
        expected = Decimal(shown_word.rstrip(");"))
        last_digit = Decimal(1).scaleb(expected.as_tuple().exponent)
        assert abs(actual - expected) <= last_digit, printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch, cli):
    """Blocks marked sh and python are run, and print what a text block after them shows.

    A TOML block with a title is saved under it.
    """
    code = ""
    shown_by_code = ""

    def printed(status, output, errors):
        assert (status, "warning" in errors.lower()) == (0, False), errors
        return output

    monkeypatch.chdir(tmp_path)
    for kind, name, text, shown in BLOCK.findall(page.read_text("utf-8")):
        if name:
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif kind == "python":
            code += text
            shown_by_code += shown
        else:
            lines = list(map(shlex.split, text.splitlines()))
            assert {line[0] for line in lines} == {"tfspde"}
            output = "".join(printed(*cli(*line[1:])) for line in lines)
            assert_shown(output, shown or output)
    if code:
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        output = printed(done.returncode, done.stdout, done.stderr)
        assert_shown(output, shown_by_code or output)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda p: p.name)
def test_examples_run_at_a_small_size(path, run):
    study = tfspde.load_study(path)
    modes = [3, 5, 8] if study.domain else [max(level // 4, 4) for level in study.modes]
    small = {"trajectories": 32, "modes": modes if len(modes) > 1 else modes[0]}
    if f"{path.stem}.jpg" in (ROOT / "docs/gallery.md").read_text("utf-8"):
        steps = [20 * each // study.steps[0] for each in study.steps]
        small["steps"] = steps if len(steps) > 1 else 20
        small["final_time"] = study.cases[0]["final_time"] * 20 / study.steps[0]
    # At so few modes the data's own spectrum would set the rates.
    small |= {"initial": "0"} if study.domain else {}
    # In so short a time no path arrives anywhere.
    with warned(*(["not-reached", "no-variance"] if "first_time" in study.to_toml() else [])):
        results = run(tfspde.load_study(study, small))
    assert (results["norm"] > 0).all()
    assert np.isfinite(results["norm_se"]).all()
    assert study.kind == "ensemble" or (results["fitted_rate"] > 0).all()


def has_picture(outputs):
    return any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.slow
def test_the_notebook_runs_in_a_fresh_kernel_and_shows_its_figures(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples" / "first_look.ipynb", 4)
    # First of all, before anything has loaded pyplot.
    fresh = "import tfspde; tfspde.figures(PATH)['errors']".replace(
        "PATH", repr(str(DATA / "format1.zarr"))
    )
    notebook.cells.insert(0, nbformat.v4.new_code_cell(fresh))
    resources = {"metadata": {"path": str(tmp_path)}}
    nbclient.NotebookClient(notebook, timeout=300, resources=resources).execute()
    by_cell = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert [has_picture(outputs) for outputs in by_cell] == [True, False, True, False, False, True]
    assert by_cell[4][-1]["data"]["text/html"].count("<img") > 10
    for outputs in by_cell[1:]:
        errors = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
        # Whether something must be compiled depends on the tests before this one.
        assert errors.removeprefix("tfspde: ").strip() in ("", notice.LINE)
