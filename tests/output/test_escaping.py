"""Labels stay text in every format."""

import csv
import html
import io
import shutil

import numpy as np
import pytest
from matplotlib.text import Text

from dynrd import compare
from tests.helpers import compiled, fit

LABELS = ["<b>x</b>", "50%_a&b", "$x^2$", "=1+1", r"_\bad{#~$\frac$", "[a]", "-2+3", "@é"]


@pytest.fixture
def labeled(data):
    data = data.rename(columns={"price": LABELS[4], "year": LABELS[0], "vote_margin": LABELS[3]})
    data["cohort"] = np.array(LABELS)[data.district % len(LABELS)]
    formula = f'Q({LABELS[4]!r}) ~ approve | Q("=1+1") + cohort'
    return fit(data, formula, unit="district", time=LABELS[0], bandwidth=0.3, window=(-1, 1))


@pytest.fixture
def summaries(labeled):
    return [labeled.summary(cohorts=True), compare(dict.fromkeys(LABELS, labeled)).summary()]


def test_html(summaries):
    for summary in summaries:
        for page in (summary.as_html(), summary._repr_html_(), summary.tables[-1].as_html()):
            assert "<b>" not in page
            assert all(html.escape(label) in page for label in LABELS)


def test_csv_is_inert_but_numbers_stay_numbers(summaries, labeled):
    for summary in summaries:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert {"'=1+1", "'-2+3", "'@é", "50%_a&b"} <= set(cells)
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
        assert {f"{value:.4f}" for value in labeled.params} <= set(cells)


def test_latex(summaries):
    for summary in summaries:
        for text in (r"50\%\_a\&b", r"\$x\textasciicircum{}2\$", r"\textless{}b\textgreater{}x"):
            assert text in summary.as_latex()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_latex_compiles(summaries, res, tmp_path):
    parts = [*summaries, res.summary(cohorts=True), res.test_common_trends().summary()]
    assert "Overfull" not in compiled(parts, tmp_path)


def test_plots_draw_labels_literally(labeled):
    legends = [labeled.plot_cohorts(), compare(dict.fromkeys(LABELS, labeled)).plot()]
    for figure in [*legends, labeled.plot(), labeled.plot_rd(1), labeled.plot_density()]:
        figure.canvas.draw()
        texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert not any(text.get_parse_math() for text in texts)
    for figure in legends:
        assert set(LABELS) <= {text.get_text() for text in figure.axes[0].get_legend().get_texts()}
