"""Text as editors and programs really write it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def wide_encoding(data: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 codec that a byte-order mark or the first zero bytes point to."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def decode(data: bytes) -> str:
    """Return the text with newlines as line ends, and `UNREADABLE` for bytes that are not Unicode."""
    text = data.decode(wide_encoding(data) or "utf-8", errors="replace")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
