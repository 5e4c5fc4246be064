"""The HTML report, from the command and from Python, and in a browser."""

import json
import re

import pytest

import nptf_rs as nptf
from nptf_rs.cli import main
from nptf_rs.errors import InputError
from support import BARE, QUICK, TOY_TOML, TRUTH, toy_likelihood, write_toy_fit

NAME = "<img src=x onerror=\"document.title='hit'\">"
LABEL = "</table><script>document.title='hit'</script> & $5 源"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run of the command, whose names would do harm as markup."""
    table = f"[sources.{json.dumps(NAME)}]\nlabel = {json.dumps(LABEL)}"
    text = TOY_TOML.replace("[sources.sources]", table)
    fit = write_toy_fit(tmp_path_factory.mktemp("page"), f"# </pre><b>bold</b>\n{text}")
    assert main(["run", str(fit), "--out", str(fit.parent / "run"), "--quiet"]) == 0
    return fit.parent / "run"


def without_images(path):
    return re.sub(r'src="data:[^"]*"', "", path.read_text(encoding="utf-8"))


@pytest.mark.slow
def test_python_writes_the_page_that_the_command_does(folder, tmp_path):
    path = nptf.load(folder).write_report(tmp_path / "new folder" / "page.html")
    assert without_images(path) == without_images(folder / "report.html")


@pytest.mark.slow
def test_a_posterior_without_a_folder_gets_its_checks_made(tmp_path):
    posterior = nptf.sample(toy_likelihood(TRUTH), seed=5, **QUICK, **BARE)
    page = without_images(posterior.write_report(tmp_path / "page.html"))
    assert "no sign of a wrong background" in page and "from the seed 5" in page
    page = without_images(posterior.write_report(tmp_path / "page.html", checks=False))
    assert "has not been tested" in page
    for folder in (tmp_path, f"{tmp_path}/new/"):
        with pytest.raises(InputError, match="is a folder"):
            posterior.write_report(folder)
    with pytest.raises(InputError, match="is not a folder"):
        posterior.write_report(tmp_path / "page.html" / "page.html", checks=False)


def test_a_notebook_shows_the_first_screen(toy_run):
    shown = toy_run[0]._repr_html_()
    assert "% of the photons" in shown and f"ln Z = {toy_run[0].log_evidence:.2f}" in shown
    assert "<img" not in shown


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(1280, 720), (375, 812)], ids=["wide", "narrow"])
def test_in_a_browser_the_answer_is_on_the_first_screen(folder, browser, width, height):
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get((folder / "report.html").as_uri())

    def value(script):
        return browser.execute_script(f"return {script}")

    def each(selector, script):
        return value(f"[...document.querySelectorAll('{selector}')].map(e => {script})")

    assert value("document.getElementById('answer').getBoundingClientRect().bottom") < height
    assert not any(each("details", "e.open"))
    each("details", "e.open = true")
    assert value("document.documentElement.scrollWidth") <= width
    assert min(each("img", "e.naturalWidth")) > 100
    lines = "(r => (r.selectNodeContents(e), r.getClientRects().length))(document.createRange())"
    assert max(each("td.name", lines)) == 1
    text = value("document.body.innerText")
    assert all(
        words in text for words in (LABEL, f"{NAME}.norm", "</pre><b>bold</b>", "counts.npy")
    )
    assert browser.title == "run" == folder.name and not each("script, b, img[onerror]", "1")
