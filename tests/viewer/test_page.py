"""The page in a real browser. All tests share one."""

from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
import xarray as xr
from selenium.webdriver import ActionChains, Keys

from tests.support.browser import CHROMEDRIVER, CHROMIUM, open_browser, wait_until, wait_until_drawn
from xneuro.viewer.contents import find_contents
from xneuro.viewer.server import serve
from xneuro.viewer.signals import ShownSignal
from xneuro.viewer.widget import Viewer

pytestmark = pytest.mark.skipif(not (CHROMIUM and CHROMEDRIVER), reason="needs Chromium")

MARKUP = "<img src=x><b>C4</b>"

# The height, in pixels, that the ink of traces covers in the left half of the canvas.
INK_HEIGHT = """
const canvas = document.querySelector(".xneuro-traces");
const {data} = canvas.getContext("2d").getImageData(200, 0, 400, canvas.height);
const rows = new Set();
for (let i = 0; i < data.length; i += 4) {
  if (data[i] < 60 && data[i + 2] < 110 && data[i + 3] > 90) rows.add(Math.floor(i / 1600));
}
return rows.size;
"""


def night():
    """Ten epochs from 7 s, with a gap at 200 s. The first channel is flat but for one sample."""
    time = np.r_[0:40_000, 44_000:62_000] / 200
    values = np.zeros((len(time), 2))
    values[2345, 0] = 80
    coords = {"time": time, "channel": ["C3", MARKUP], "unit": ("channel", ["uV", "uV"])}
    stages = {"stage": ("epoch", [0, 0, 0, 2, 2, 2, 2, 5, 5, 5])}
    groups = {
        "signals": xr.Dataset({"signal": (("time", "channel"), values)}, coords),
        "hypnogram": xr.Dataset(stages, {"time": ("epoch", 7 + 30.0 * np.arange(10))}),
        "events": xr.Dataset({"label": ("event", [MARKUP] * 2)}, {"time": ("event", [70.0, 260])}),
    }
    start = {"start_time": "2024-03-01T23:59:00+01:00"}
    return xr.DataTree.from_dict({name: ds.assign_attrs(start) for name, ds in groups.items()})


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        self.url = url

    def open(self, view="start=7"):
        self.browser.get("about:blank")
        self.browser.get(f"{self.url}#{view}")
        wait_until_drawn(self.browser)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def press(self, *keys):
        self.browser.switch_to.active_element.send_keys(*keys)

    def view(self):
        return dict(parse_qsl(urlsplit(self.browser.current_url).fragment))

    def expect(self, **fields):
        """Wait until the URL has these fields."""
        wanted = {name: str(value) for name, value in fields.items()}
        wait_until(self.browser, lambda: wanted.items() <= self.view().items(), 30)

    def expect_message(self, text):
        wait_until(self.browser, lambda: text in self.find(".xneuro-messages").text, 30)


@pytest.fixture(scope="module")
def shared_page():
    with open_browser() as browser, serve(find_contents(night(), MARKUP)) as url:
        yield Page(browser, url)


@pytest.fixture
def page(shared_page):
    shared_page.open()
    yield shared_page
    assert shared_page.browser.get_log("browser") == []


def test_pages_fall_on_the_scored_epochs(page):
    page.press(Keys.RIGHT)
    page.expect(start=37, duration=30)
    page.press(Keys.SHIFT, Keys.RIGHT)
    page.expect(start=40)
    page.press(Keys.RIGHT)
    page.expect(start=67)
    assert "epoch 3: wake" in page.find("footer").text


def test_keys_jump_to_stages_gaps_and_events(page):
    for key, start in (("s", 97), ("g", 187), ("e", 247), ("E", 67)):
        page.press(key)
        page.expect(start=start)
    page.press("G")
    page.expect_message("There is no earlier gap.")


def test_a_time_of_day_is_found_after_midnight(page):
    page.press("t")
    page.press("00:01:10", Keys.ENTER)
    page.expect(start=127)
    assert page.find("[name=time]").get_property("value") == "00:01:07"
    page.press("w")
    assert page.find("[name=time]").get_property("value") == "127 s"


def test_one_sample_shows_as_a_spike_that_follows_the_gain(page):
    page.press(Keys.DOWN, Keys.DOWN)
    page.expect(scales="0.0001", gain=0.5)
    tall = page.browser.execute_script(INK_HEIGHT)
    page.press(Keys.DOWN, Keys.DOWN)
    page.expect(gain=0.25)
    assert tall > 50
    assert page.browser.execute_script(INK_HEIGHT) == pytest.approx(tall / 2, abs=4)


def test_scale_bars_have_short_numbers(page):
    script = """
    const [cases, done] = arguments;
    import("./format.js").then(({formatValue}) => done(cases.map((one) => formatValue(...one))));
    """
    cases = [[2e7, "au"], [50000, "au"], [2e-4, "g"], [2e-4, "V"], [16777215, "", 10], [0, "g"]]
    texts = page.browser.execute_async_script(script, cases)
    assert texts == ["2e7 au", "50000 au", "2e-4 g", "200 \N{MICRO SIGN}V", "16777215", "0 g"]


def test_the_url_restores_the_view(page):
    page.press("+", Keys.UP, Keys.UP)
    page.find("[name=notch]").send_keys("50", Keys.ENTER)
    page.expect(duration=20, gain=2, notch=50)
    drawing = "return document.querySelector('.xneuro-traces').toDataURL()"
    before = page.browser.execute_script(drawing)
    page.open(urlsplit(page.browser.current_url).fragment)
    assert page.browser.execute_script(drawing) == before


def test_the_mouse_moves_the_view(page):
    page.find(".xneuro-overview").click()
    page.expect(start=127)
    drag = ActionChains(page.browser, duration=0)
    drag.drag_and_drop_by_offset(page.find(".xneuro-traces"), -200, 0).perform()
    wait_until(page.browser, lambda: 130 < float(page.view()["start"]) < 140)


def test_labels_stay_text_in_the_picker_and_the_title(page):
    page.press("c?")
    assert "Next or previous gap" in page.find(".xneuro-help").text
    page.press("?")
    assert page.find("header strong").text == MARKUP
    assert page.find(".xneuro-list").text.count(MARKUP) == 2
    assert page.browser.find_elements("css selector", "img, b") == []
    page.find(".xneuro-list > label").click()
    page.expect(traces=1)


def test_a_failed_read_shows_its_message(page, monkeypatch):
    def fail(*arguments):
        raise OSError(f"{MARKUP} is gone")

    monkeypatch.setattr(ShownSignal, "read", fail)
    page.press(Keys.RIGHT)
    page.expect_message(f"Cannot read signals: {MARKUP} is gone")


def test_the_widgets_joined_module_draws_the_page(page):
    """The module runs as anywidget runs it, with a model whose messages go to the server."""
    script = Viewer._esm.replace("export default", "const widget =").replace("export ", "")
    script += """
    let receive;
    const model = {
      on: (name, callback) => (receive = callback),
      send: async ({id, request}) => {
        const response = await fetch("ask", {method: "POST", body: JSON.stringify(request)});
        receive({id}, [new DataView(await response.arrayBuffer())]);
      },
    };
    document.body.replaceChildren();
    widget.render({model, el: document.body});
    """
    page.browser.execute_script(script)
    wait_until_drawn(page.browser)
    assert "2 of 2 traces" in page.find("footer").text
