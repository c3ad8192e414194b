"""The page, in a real browser too, and the appendix."""

import os
import re
import shutil
import subprocess
from html import escape, unescape

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import dynrd
from tests.helpers import refused
from tests.messages import codes_in
from tests.report.conftest import LABEL

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]

# What reaches past the window, other than inside a table that scrolls, or past its own figure.
OVERFLOWING = """() => [...document.querySelectorAll("article *")].filter(node => {
    const box = node.getBoundingClientRect(), svg = node.ownerSVGElement;
    if (svg) {
        const frame = svg.getBoundingClientRect();
        return node.tagName == "text" && (box.left < frame.left - 2 || box.right > frame.right + 2);
    }
    return !node.parentElement.closest(".dynrd-scroll") && box.right > innerWidth;
}).map(node => node.outerHTML.slice(0, 80))"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not os.environ.get("DYNRD_NEEDS_BROWSER"):
        pytest.importorskip("playwright")
        if path is None:
            pytest.skip("there is no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    assert path, "DYNRD_NEEDS_BROWSER is set, but there is no chromium on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.mark.extended
@pytest.mark.parametrize("width", [375, 1280])
def test_the_page_in_a_browser(browser, saved_page, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(saved_page.as_uri())
    assert requests == [saved_page.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(OVERFLOWING) == []
    assert LABEL in page.title()
    assert page.locator("b, i, script").count() == 0
    for place in ("h1", "th", "caption", "code", "svg text"):
        assert any(LABEL in text for text in page.locator(place).all_text_contents()), place
    assert "<i>early</i>" in page.locator("svg text").all_text_contents()
    assert page.locator("figure svg").count() == 8
    assert page.locator("figure svg").first.bounding_box()["width"] > 330


@pytest.mark.extended
def test_no_table_is_cut_off_in_a_window_of_1000_pixels(browser, saved_page):
    page = browser.new_page(viewport={"width": 1000, "height": 800}, offline=True)
    page.goto(saved_page.as_uri())
    assert page.locator(".dynrd-scroll", has_text="breakdown").count() == 1
    cut_off = "nodes => nodes.filter(n => n.scrollWidth > n.clientWidth).map(n => n.innerText)"
    assert page.locator(".dynrd-scroll").evaluate_all(cut_off) == []


def test_the_page_cites_only_columns_that_its_tables_show(labeled, saved_page):
    # The frame of refits has columns that count such lost votes, but the page's table does not.
    assert "different-samples" in codes_in(labeled)
    page = saved_page.read_text(encoding="utf-8")
    prose = unescape(" ".join(re.findall(r'<p class="dynrd-(?:note|warning)">(.*?)</p>', page)))
    cited = re.findall(r'(?<=\s)"(\w+)"', prose)
    for names in re.findall(r"\bcolumns? (\w+)(?: and (\w+))?", prose):
        cited += filter(None, names)
    assert cited
    assert set(cited) <= set(re.findall(r"<th>(.*?)</th>", page))


def test_the_page_records_the_formula_the_options_and_the_versions(saved_page):
    page = saved_page.read_text(encoding="utf-8")
    assert escape(f'Q("{LABEL}") ~ approve | vote_margin + cohort') in page
    for text in ("window=(-3, 5)", f"dynrd {dynrd.__version__}", f"numpy {np.__version__}"):
        assert text in page
    assert "http" not in page


@pytest.mark.extended
def test_a_notebook_shows_the_same_page_and_keeps_its_own_styles(labeled, saved_page):
    with matplotlib.rc_context({"text.usetex": True, "text.color": "white"}):
        shown = labeled._repr_html_()
        assert matplotlib.rcParams["text.color"] == "white"
    assert not pyplot.get_fignums()
    unlinked = re.sub(r'</a>|<a href="#\w+">|(?<=<h2) id="\w+"', "", saved_page.read_text("utf-8"))
    assert shown in unlinked
    (css,) = re.findall(r"<style.*?>(.*?)</style>", shown, re.DOTALL)
    rules = re.findall(r"([^{}]+)\{", re.sub(r"/\*.*?\*/|\(.*?\)", "", css))
    selectors = [part.strip() for rule in rules for part in rule.split(",")]
    assert all(selector.startswith((".dynrd-report", "@media")) for selector in selectors)


@pytest.mark.extended
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
def test_the_appendix_compiles_alone_and_from_a_papers_subfolder(labeled, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    labeled.save(folder / "my study_1.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}Text.\appendix"
        r"\input{parts/my study_1}\typeout{Carried on}\end{document}"
    )
    for place, name in ((folder, "my study_1.tex"), (tmp_path, "paper.tex")):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", name]
        run = subprocess.run(command, cwd=place, capture_output=True, text=True, errors="replace")
        assert run.returncode == 0, run.stdout[-2000:]
        assert "Overfull" not in run.stdout
    assert "Carried on" in run.stdout
    figures = [path for path in folder.rglob("*.pdf") if path.name != "my study_1.pdf"]
    assert [b"/Type3" in path.read_bytes() for path in figures] == [False] * 8
    text = (folder / "my study_1.tex").read_text(encoding="utf-8")
    assert text.count(r"\includegraphics") == 8
    assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \$a\_1\$" in text
    assert "window=(-3, 5)" in text
    assert f"dynrd {dynrd.__version__}" in text


def test_other_names_are_refused_and_nothing_is_written(labeled, tmp_path):
    for name in ("study.pdf", "study"):
        with refused(".html or .tex"):
            labeled.save(tmp_path / name)
    with refused("no folder", error=FileNotFoundError):
        labeled.save(tmp_path / "absent" / "study.tex")
    assert not list(tmp_path.iterdir())
