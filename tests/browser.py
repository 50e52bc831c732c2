"""Headless Chromium, which downloads nothing and reaches only loopback."""

import contextlib
import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.support import wait_until

FLAGS = [
    "--headless=new",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP proxy.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url, width=1400, height=900, scheme="light", touch=False):
        self.driver.get("about:blank")
        self.complaints()
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": touch}
        self.command("Emulation.setDeviceMetricsOverride", **size)
        self.command("Emulation.setTouchEmulationEnabled", enabled=touch)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        self.command("Emulation.setEmulatedMedia", features=[feature])
        self.driver.get(url)

    def command(self, name, **parameters):
        return self.driver.execute_cdp_cmd(name, parameters)

    def each(self, selector, expression):
        """A JavaScript expression of `node`, for each visible match, in one step of the page."""
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])]"
            f".filter(node => node.checkVisibility()).map(node => {expression})",
            selector,
        )

    def texts(self, selector):
        return self.each(selector, r"node.textContent.replaceAll('\u00a0', ' ')")

    def find(self, selector):
        wait_until(lambda: self.texts(selector), 20)
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def expect(self, selector, *texts):
        """Wait until the visible matches have exactly these texts."""
        with contextlib.suppress(AssertionError):
            wait_until(lambda: self.texts(selector) == list(texts), 20)
            return
        assert (found := self.texts(selector)) == list(texts), f"{selector} shows {found}"

    def centre(self, selector):
        self.find(selector)
        self.each(selector, "node.scrollIntoView({block: 'nearest'})")
        box = self.each(selector, "node.getBoundingClientRect().toJSON()")[0]
        return {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}

    def hover(self, selector):
        self.command("Input.dispatchMouseEvent", type="mouseMoved", **self.centre(selector))

    def tap(self, selector):
        point = self.centre(selector)
        self.command("Input.dispatchTouchEvent", type="touchStart", touchPoints=[point])
        self.command("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def complaints(self):
        """New script errors and policy violations. Failed requests are the tests' own doing."""
        entries = self.driver.get_log("browser")
        return [
            e["message"] for e in entries if e["level"] == "SEVERE" and e["source"] != "network"
        ]


@contextlib.contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in FLAGS:
        options.add_argument(flag)
    service = webdriver.ChromeService(executable_path=shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as driver:
        yield Page(driver)
