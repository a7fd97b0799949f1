import csv
import html
import io
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from studies import COARSE, document, ignoring

import tfspde

pytestmark = ignoring("few-trajectories", *COARSE, "uneven-levels")
CONTRACT = (
    "alpha,hurst,mu,rho,final_time,coarse_modes,coarse_steps,fine_modes,fine_steps,"
    "error,error_se,rate,rate_se"
)
OBSERVABLES = {"total_mass": {"integral": "u"}}
KINDS = {
    "time": {"hurst": [0.9, 0.4, 0.5, 0.6, 0.7], "observables": OBSERVABLES},
    "space": {
        "modes": [2, 3, 5],
        "steps": 4,
        "lengths": [1, 2],
        "drift": "λ_Α*u",
        "parameters": {"λ_Α": [1, 2]},
    },
    "joint": {
        "modes": [2, 3],
        "steps": [2, 4],
        "lengths": [1, 1, 1],
        "boundary": "neumann",
        "rho": 1,
    },
    "ensemble": {"steps": 4, "observables": OBSERVABLES, "trajectories": 1},
}


def test_csv_and_json_hold_the_contracts_columns_at_full_precision(run):
    results = run(document(hurst=[0.9, 0.4]))
    text = tfspde.format_table(results, "csv")
    assert text.startswith(CONTRACT + ",")
    rows, records = (
        list(csv.DictReader(io.StringIO(text))),
        json.loads(tfspde.format_table(results, "json")),
    )
    assert [(row["hurst"], row["coarse_steps"]) for row in rows] == [
        ("0.9", "4"),
        ("0.9", "6"),
        ("0.4", "4"),
        ("0.4", "6"),
    ]
    errors = results["error"].values.ravel().tolist()
    assert [float(row["error"]) for row in rows] == [row["error"] for row in records] == errors
    assert (rows[0]["rate"], records[0]["rate"], records[1]["rate"]) == (
        "",
        None,
        results["rate"][0, 1],
    )


def test_observables_have_a_row_for_each_level(run):
    results = run(document(observables=OBSERVABLES))
    rows = json.loads(tfspde.format_table(results, "json", observables=True))
    assert [row["mean"] for row in rows] == results["total_mass_mean"].values.tolist()
    assert [row["weak_error"] for row in rows[1:]] == pytest.approx(
        np.diff([row["mean"] for row in rows])
    )


@pytest.fixture(scope="module")
def all_results(client, tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("kinds"), {"client": client, "progress": False}
    found = {
        kind: tfspde.run(document(**changes), folder / kind, **options)
        for kind, changes in KINDS.items()
    }
    wide = document(
        modes=[1000, 2000, 4000], steps=[1000, 2000, 4000], trajectories=2, observables=OBSERVABLES
    )
    found["wide"] = tfspde.run(
        wide | {"discretization": {"modes": [100, 200, 400], "steps": [1000, 2000, 4000]}},
        folder / "wide",
        **options,
    )
    found["exact"] = tfspde.exact(document(hurst=np.linspace(0.3, 1, 9), mu=np.linspace(1, 2, 5)))
    found["paper"] = tfspde.paper(folder / "paper", tables=[1], trajectories=2, **options)
    levels = document(steps=[64, 128, 256], observables=OBSERVABLES)
    found["estimate"] = tfspde.estimate(levels, folder / "estimate", tolerance=0.1, **options)
    return folder, found


@pytest.mark.slow
def test_the_terminal_table_fits_80_columns(all_results):
    for results in all_results[1].values():
        assert 40 < max(map(len, tfspde.format_table(results).splitlines())) <= 80


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile(all_results, tmp_path):
    tables = [tfspde.format_table(results, "latex") for results in all_results[1].values()]
    assert r"$M$ & $H=0.9$ & Rate & $H=0.4$ & Rate" in tables[0]
    body = "\n\\clearpage\n".join(tables)
    (tmp_path / "tables.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}",
        encoding="ascii",
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "tables.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout[-800:]
    assert "Overfull" not in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "images"), [("time", 18), ("space", 10), ("joint", 6), ("ensemble", 5)]
)
def test_the_report_is_one_file_for_every_kind_and_dimension(all_results, tmp_path, kind, images):
    page = tfspde.report(all_results[0] / kind, tmp_path / "report.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="(.{5})', page)
    assert sources == ["data:"] * images
    assert "<script" not in page


def test_the_report_keeps_text_as_text_and_its_study_reproduces_the_run(
    run, tmp_path, blank_pictures
):
    name = "<img src=x onerror=alert(1)>"
    run(document(), name, stepping=True)
    page = tfspde.report(tmp_path / name, tmp_path / "report.html").read_text("utf-8")
    assert name not in page
    study, command = map(html.unescape, re.findall("<pre>(.*?)</pre>", page, re.DOTALL))
    assert command == f"tfspde run study.toml --out '{name}' --stepping"
    (tmp_path / "study.toml").write_text(study)
    assert (
        tfspde.load_study(tmp_path / "study.toml").differences(tfspde.load_study(document())) == []
    )


@pytest.mark.slow
def test_figures_show_the_results(all_results):
    folder, found = all_results
    figures = tfspde.figures(folder / "space")
    line = figures["errors"].axes[0].containers[1].lines[0]
    np.testing.assert_allclose(line.get_xydata().T, [[2, 3], found["space"]["error"][1]])
    line = figures["rate_λ_Α"].axes[0].containers[0].lines[0]
    np.testing.assert_allclose(line.get_xydata()[:, 1], found["space"]["fitted_rate"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_figures_as_files(all_results, tmp_path, form, start):
    paths = tfspde.save_figures(all_results[0] / "ensemble", tmp_path, form)
    assert [path.stem for path in paths] == ["spectrum", "noise", "sample", "mean", "variance"]
    assert all(path.read_bytes().startswith(start) for path in paths)
