"""Labels stay text in every format."""

import csv
import html
import io
import shutil

import numpy as np
import pytest
from matplotlib.text import Text

from dynrd import compare
from dynrd.output.latex_escapes import escape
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


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10\u2076", r"10\textsuperscript{6}"),
        ("CO\u2082", r"CO\textsubscript{2}"),
        ("1\u2153", r"1\textsuperscript{1}/\textsubscript{3}"),
        ("x \u226e 2", r"x $\not$\textless{} 2"),
        ("a---b''", "a-{}-{}-b'{}'"),
        ("Vi\u1ebft", r"Vi\^{e}t"),
        ("\u0439", "(U+0439)"),
    ],
)
def test_latex_keeps_the_meaning_of_a_character(text, expected):
    assert escape(text) == expected


def test_latex_does_not_reword_a_name_that_looks_like_ours(clean):
    names = ["tau[2]", "-0.5", "1e-05", "1 to 2"]
    summary = compare(dict.fromkeys(names, clean)).summary(labels={0: "tau[7]"})
    summary.add_extra_txt([*summary.extra_txt.splitlines(), "Mine: tau[3]."])
    tex = summary.as_latex(notes="Also tau[4].")
    for text in (" & ".join(names), "tau[7] &", "Mine: tau[3].", "Also tau[4]."):
        assert text in tex
    assert "The average is over event times 0 to 5." in tex


def test_a_label_of_a_panel_is_drawn_literally(data):
    fits = fit(data, "price + I(2 * price) ~ approve | vote_margin", window=(0, 0))
    figure = fits.plot(labels=LABELS[2:5:2])
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == LABELS[2:5:2]
    assert not any(ax.title.get_parse_math() for ax in figure.axes)
