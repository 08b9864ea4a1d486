"""Works `label.html` as a user does."""

import tempfile
import time
from pathlib import Path

from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By


class LabelPage:
    def __init__(self, browser, path):
        self.browser = browser
        self.downloads = Path(tempfile.mkdtemp(dir=path.absolute().parent))
        behaviour = {"behavior": "allow", "downloadPath": str(self.downloads)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        browser.set_window_size(1280, 860)
        browser.get(path.absolute().as_uri())

    def press(self, *keys):
        ActionChains(self.browser, duration=0).send_keys(*keys).perform()

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector):
        return "\n".join(element.text for element in self.all(selector))

    def save(self):
        """Clicks the button, and returns the file that the browser writes."""
        before = set(self.downloads.iterdir())
        self.all("#save")[0].click()
        deadline = time.monotonic() + 60
        while not (new := {path for path in self.downloads.glob("*.csv") if path.stat().st_size} - before):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert not self.browser.get_log("browser")
        return new.pop()
