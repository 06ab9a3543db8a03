"""The one place where users' bytes become text."""

import codecs
import re

from torchpod.files.reading import PathLike, Refusal, existing_file

UNDECODED = "\ufffd"
LEGACY = "in a legacy code page, such as Windows-1252, which cannot be told from others. Save it as UTF-8."

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(path: PathLike) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with no byte-order mark and with "\\n" line ends."""
    file = existing_file(path)
    try:
        return decode(file.read_bytes())
    except Refusal as refusal:
        raise ValueError(f"Cannot read {path}: {refusal}") from None
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Make it readable.") from error


def decode(data: bytes, *, strict: bool = True) -> str:
    """As `read_text`. Unless `strict`, bytes of a legacy code page become `UNDECODED`."""
    encoding = encoding_of(data)
    if encoding is None:
        raise Refusal("it is binary and not text. Save it as UTF-8 text.")
    try:
        text = data.decode(encoding, "strict" if strict or encoding != "utf-8" else "replace")
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise Refusal(f"it is {encoding.upper()} text, damaged or cut short. Save it again.") from None
        line = len(data[: error.start + 1].splitlines())
        raise Refusal(
            f"line {line} has the byte 0x{data[error.start]:02X}, so the file is not UTF-8 but {LEGACY}"
        ) from None
    # Ctrl-Z is the end-of-file mark that DOS programs append.
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def encoding_of(data: bytes) -> str | None:
    """The Unicode encoding that the bytes show, or None if they are not text."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" not in data:
        return "utf-8"
    for encoding in _MARKS.values():
        start = data[:4096].decode(encoding, "replace")
        plain = len(re.findall(r"[\t\n\r -~]", start))
        if 2 * plain > len(start) and not re.search(r"[\0-\x08]", start):
            return encoding
    return None
