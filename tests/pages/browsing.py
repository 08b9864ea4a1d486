"""Reads, works and prints pages as a user does."""

import base64
import io
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from selenium.webdriver import ActionChains
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

DOTS_PER_INCH = 110


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        self.path = path.absolute()
        browser.set_window_size(1280, 1000)
        browser.get(self.path.as_uri())
        assert not browser.get_log("browser")

    def all(self, selector):
        return self.browser.find_elements(By.CSS_SELECTOR, selector)

    def one(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        return [element.text for element in self.all(selector)]

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def pictures(self, selector):
        """The RGB pixels of these images."""
        contents = (
            base64.b64decode(image.get_attribute("src").partition(",")[2]) for image in self.all(selector)
        )
        return [np.asarray(Image.open(io.BytesIO(content)).convert("RGB"), int) for content in contents]

    def printed(self):
        """The text and the RGB pixels of each A4 page, printed with backgrounds off."""
        paper = {"paperWidth": 8.27, "paperHeight": 11.69, "printBackground": False}
        folder = Path(tempfile.mkdtemp(dir=self.path.parent))
        pdf = folder / "page.pdf"
        pdf.write_bytes(base64.b64decode(self.browser.execute_cdp_cmd("Page.printToPDF", paper)["data"]))
        subprocess.run(["pdftoppm", "-r", str(DOTS_PER_INCH), pdf, folder / "page"], check=True)
        text = subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")
        return text, [np.asarray(Image.open(path), int) for path in sorted(folder.glob("*.ppm"))]


class LabelPage(Page):
    def press(self, *keys):
        ActionChains(self.browser, duration=0).send_keys(*keys).perform()

    def rename(self, row, name):
        self.all(".rename")[row].click()
        self.browser.switch_to.alert.send_keys(name)
        self.browser.switch_to.alert.accept()

    def load(self, path):
        self.one("#file").send_keys(str(path))
        WebDriverWait(self.browser, 60, 0.05).until(lambda _: path.name in self.text("#last, #message"))

    def save(self):
        """Clicks the button, and returns the file that the browser writes."""
        folder = Path(tempfile.mkdtemp(dir=self.path.parent))
        behaviour = {"behavior": "allow", "downloadPath": str(folder)}
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        self.one("#save").click()
        deadline = time.monotonic() + 60
        while not (new := [path for path in folder.glob("*.csv") if path.stat().st_size]):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert not self.browser.get_log("browser")
        return new.pop()
