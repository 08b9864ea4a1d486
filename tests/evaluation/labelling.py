from tests.pages.browsing import LabelPage  # noqa: F401
