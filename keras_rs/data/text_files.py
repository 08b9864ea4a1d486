"""Decodes text files, whose encoding is seldom marked."""

import codecs
from contextlib import suppress
from pathlib import Path

from keras_rs.errors import KerasRSError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254"),
    *("gbk", "cp932", "cp949", "big5"),
)


def decodings(data: bytes, shown_as: Path, encoding: str | None = None) -> dict[str, str]:
    """The text under each encoding that it may have, the likeliest first. Unicode has only one."""
    encoding = _marked_encoding(data) or encoding
    try:
        return {encoding or "utf-8": data.decode(encoding or "utf-8").replace("\ufeff", "")}
    except LookupError:
        raise KerasRSError(f"There is no encoding {encoding!r}. Use a name such as cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise KerasRSError(f"{shown_as} is not valid {encoding} text. Save it as CSV UTF-8.") from None
        text = data.decode("utf-8", "replace")
        # A code page's letters seldom pass for UTF-8, so these are UTF-8 with a stray byte.
        if encoding or 2 * text.count("\ufffd") <= sum(not letter.isascii() for letter in text):
            line = data.count(b"\n", 0, error.start) + 1
            raise KerasRSError(
                f"{shown_as} is UTF-8, but line {line} is not. Type that line again."
            ) from None
    texts = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            texts[page] = data.decode(page)
    return texts


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or the zero bytes of UTF-16."""
    head = data[:200]
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    return encoding
