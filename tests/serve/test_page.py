"""The page in Chromium. All tests share one browser."""

import csv
import shutil
from pathlib import Path

import pytest
from servers import BAR, NAME, connect, started
from support import galerkin_model

api = pytest.importorskip("playwright.sync_api")
api.expect.set_options(timeout=30_000)

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def tab():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser.new_page(viewport={"width": 390, "height": 700})


@pytest.fixture
def page(tab):
    """The tab, which must raise no error and ask only its own server."""
    requests, errors = [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    yield tab
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    tab.goto("about:blank")
    assert not errors and all(each.startswith("http://127.0.0.1:") for each in requests)


def expect(page, selector, text):
    api.expect(page.locator(selector).first).to_contain_text(text)


def expect_value(page, text, row=".output"):
    api.expect(page.locator(f"{row} td").nth(1)).to_have_text(text)


def enter(page, label, text):
    page.get_by_role("textbox", name=label).fill(text)
    page.keyboard.press("Enter")


def probe(page, right, up):
    """The field at a place, given in shares of the picture's shorter side from its middle."""
    box = page.locator("#field").bounding_box()
    side = 0.96 * min(box["width"], box["height"])
    position = {"x": box["width"] / 2 + right * side, "y": box["height"] / 2 - up * side}
    page.locator("#field").hover(position=position)
    return float(page.inner_text("#probe").split()[1])


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    return Path(download.value.path())


def upload(page, button, text):
    Path("upload.csv").write_text(text)
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name=button).press("Enter")
    chooser.value.set_files("upload.csv")


def test_the_page_follows_the_keyboard_turns_and_cuts(url, page):
    page.goto(url)
    expect_value(page, "28.00000")
    assert page.inner_text("h1") == NAME and not page.locator("img").count()
    expect(page, ".output", "degC")
    page.get_by_role("slider", name="k", exact=True).press("Home")
    expect_value(page, "100.0000")
    assert (page.inner_text("#low"), page.inner_text("#high")) == ("20 degC", "100 degC")
    expect(page, "#quantity", "Hottest: 100 degC, at (2, ")
    page.select_option("#cut-axis", "x")
    expect(page, "#quantity", "Cut at x = 1.")
    assert probe(page, 0, 0) == pytest.approx(60, abs=0.01)  # the middle of the bar is laid open
    before = page.evaluate("field.toDataURL()")
    page.locator("#field").press("ArrowLeft")
    page.wait_for_function("(before) => field.toDataURL() !== before", arg=before)


def test_a_typed_number_is_read_rightly_or_refused_with_no_value_in_sight(url, page):
    page.goto(url)
    for text, words in (("1,000", "two readings"), ("1 2", "not a number"), ("81", "outside")):
        enter(page, "q", "12,5")
        expect_value(page, "22.50000")
        enter(page, "q", text)
        expect(page, "#error", words)
        assert not page.inner_text("#outputs") and not page.is_visible("#high")


def test_a_late_reply_never_replaces_a_newer_one(url, page):
    page.goto(url)
    expect_value(page, "28.00000")
    held = []
    page.route("**/answer", lambda route: held.append((route, route.fetch())), times=1)
    enter(page, "q", "10")
    api.expect(page.locator("#waiting")).to_be_visible()
    enter(page, "q", "20")
    expect_value(page, "24.00000")
    held[0][0].fulfill(response=held[0][1])
    rows = csv.reader(saved(page, "#save-table").read_text("utf-8-sig").splitlines())
    assert [row[3] for row in rows if row[1] in ("tip", "q")] == ["24.00000", "20"]


def test_a_design_is_kept_saved_and_sent_as_a_link(url, page):
    page.goto(url)
    page.get_by_role("textbox", name="q").fill("5")
    page.click("#keep")  # with no Enter before it
    expect(page, "#kept", "the same")
    enter(page, "k", "2")
    expect_value(page, "4.000000", ".compared + .compared")
    assert saved(page, "#save-picture").read_bytes().startswith(b"\x89PNG")
    page.click("#copy")
    link = page.input_value("#link")
    page.goto("about:blank")
    page.goto(link)
    expect_value(page, "25.00000")
    page.goto(link.replace("base=20", "base=30").replace("q=", "p="))
    expect(
        page, "#note", "no input p. base is held at 20 here, not at 30. The link has no value of q"
    )


def test_the_page_notices_a_stopped_server_and_a_new_model(bar, page):
    """The new model is a square with u = base + q y / k."""
    text = BAR.replace("[[0, 0, 0], [2, 1, 1]]", "[[0, 0], [1, 1]]").replace("5, 3, 3", "3, 3")
    text = text.replace("x == 0", "y == 0").replace("x == 2", "y == 1").replace(".tip", ".rim")
    galerkin_model(text, samples=20)
    with started(bar) as (url, _):
        page.goto(url)
        enter(page, "q", "80")
        expect_value(page, "36.00000")
    expect(page, "#error", "The server has stopped")
    assert not page.inner_text("#outputs")
    with started("artifacts/model.h5", connect(url).port):
        expect(page, ".output", "rim")
        expect_value(page, "28.00000")
        expect(page, "#note", "The model has changed")
        assert probe(page, 0, 0.25) == pytest.approx(26, abs=0.06)


def test_a_model_in_time_takes_a_history_and_powers(url_in_time, page):
    page.goto(url_in_time)
    expect_value(page, "40.00000")  # 20 + (2 + 1 + 1) * 10 / 2
    enter(page, "Watts", "3")
    expect_value(page, "50.00000")
    upload(page, "Upload the powers", "0 9\n")
    expect(page, "#error", "9 W in x1_y0 is outside")
    upload(page, "Upload the powers", "0 0\n")
    expect_value(page, "30.00000")
    page.fill("#history", "time;q\n0;4,5\n20;-4")
    page.click("#history-apply")
    expect_value(page, "22.50000")
    expect(page, "#outputs", "greatest level31.91176")  # between two rows, where q is 0
    page.locator("#time").press("Home")
    page.keyboard.press("ArrowRight")
    expect_value(page, "24.07500")
    expect(page, "#quantity", "at time 2.")
    assert probe(page, 0, 0) == pytest.approx(24.075, abs=0.01)
    assert len(saved(page, "#save-curves").read_text("utf-8").splitlines()) == 12
    page.click("#copy")
    page.reload()
    expect_value(page, "24.07500")
