"""The arrays of VTK's XML files, in every encoding. Each is decoded when it is asked for."""

import base64
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of

_TYPES = {
    f"{name}{8 * size}": np.dtype(f"{kind}{size}")
    for name, kind, sizes in (("Int", "i", (1, 2, 4, 8)), ("UInt", "u", (1, 2, 4, 8)), ("Float", "f", (4, 8)))
    for size in sizes
} | {"Bit": np.dtype("u1")}


def _from_lz4(block: bytes, size: int) -> bytes:
    import lz4.block

    try:
        return lz4.block.decompress(block, size)
    except lz4.block.LZ4BlockError as error:
        raise ValueError(str(error)) from error


# Each takes a block, and the most bytes that it may hold.
_DECOMPRESSORS = {
    "vtkZLibDataCompressor": lambda block, _: zlib.decompress(block),
    "vtkLZMADataCompressor": lambda block, _: lzma.decompress(block),
    "vtkLZ4DataCompressor": _from_lz4,
}


class VtkXml:
    """`root` is the file's XML, without the appended data, which need not be text."""

    def __init__(self, file: Path) -> None:
        self.file = file
        markup, self._appended, self._is_raw = _split(file.read_bytes())
        try:
            self.root = _parse(markup)
        except ET.ParseError as error:
            raise self.damaged("the XML", str(error)) from None
        order = self.root.get("byte_order")
        if self.root.tag != "VTKFile" or order not in (None, "LittleEndian", "BigEndian"):
            raise self.damaged("the XML", f"it begins with <{self.root.tag}>, in the byte order {order}")
        self._order: Literal["<", ">"] = ">" if order == "BigEndian" else "<"
        starts = {int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@format='appended'][@offset]")}
        self._ends = dict(pairwise(sorted(starts)))

    def arrays(self, parent: ET.Element | None) -> dict[str, ET.Element]:
        """The arrays of numbers by name. Text is no field, and is left out."""
        found = [] if parent is None else [e for e in parent if e.tag in ("DataArray", "Array")]
        if len({element.get("TimeStep") for element in found} - {None}) > 1:
            raise Refusal(f"{self.file.name} holds several time steps. Save a file for each, with a .pvd.")
        return {element.get("Name", ""): element for element in found if element.get("type") != "String"}

    def values(self, array: ET.Element, count: int | None = None, *, at_least: bool = False) -> np.ndarray:
        """(count,) or (count, components), in the file's type. With `at_least`, any further ones are left out."""
        name, components = f"the array {array.get('Name', '')!r}", array.get("NumberOfComponents", "").strip()
        try:
            values = self._decoded(array)
            if array.get("type") == "Bit" and count is not None:  # The last byte is padded.
                values = values[: count * int(components or 1)]
            values = values.reshape(-1, int(components)) if components else values
        except Refusal:
            raise
        except (ValueError, LookupError, zlib.error, lzma.LZMAError) as error:
            raise self.damaged(name, f"{type(error).__name__}: {error}"[:100]) from error
        if count is not None and (len(values) < count or (len(values) > count and not at_least)):
            raise self.damaged(name, f"it has {len(values):,} entries, and not {count:,}")
        return values[:count]

    def damaged(self, part: str, detail: str) -> Refusal:
        return Refusal(f"{part} of {self.file.name} is damaged or cut short ({detail}). Export it again.")

    def _decoded(self, array: ET.Element) -> np.ndarray:
        dtype, storage = _TYPES[array.attrib["type"]], array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).strip()
        if storage == "ascii":
            return np.fromstring(text, dtype, sep=" ")
        if storage == "binary":
            stored = _from_base64(text.encode())
        else:
            start = int(array.attrib["offset"])
            stored = bytes(self._appended[start : self._ends.get(start)])
            stored = stored if self._is_raw else _from_base64(stored)
        values = np.frombuffer(self._unpacked(stored), dtype.newbyteorder(self._order)).astype(dtype)
        return np.unpackbits(values) if array.attrib["type"] == "Bit" else values

    def _unpacked(self, stored: bytes) -> bytes:
        """The header is the number of bytes. Of compressed data it is the number of blocks, their size, the size
        of the last, and the compressed size of each.
        """
        if not stored:
            return b""
        word = _TYPES[self.root.get("header_type", "UInt32")].newbyteorder(self._order)
        first = int(np.frombuffer(stored, word, 1)[0])
        if not (compressor := self.root.get("compressor")):
            return stored[word.itemsize : word.itemsize + first]
        if compressor not in _DECOMPRESSORS:
            raise Refusal(f"{self.file.name} is compressed by {compressor}. Save it with zlib, LZ4 or LZMA.")
        if first > len(stored):
            raise ValueError(f"its header lists {first} blocks")
        _, size, _, *lengths = np.frombuffer(stored, word, 3 + first).tolist()
        ends = np.cumsum([(3 + first) * word.itemsize, *lengths])
        blocks = [stored[start:end] for start, end in pairwise(ends)]
        return b"".join(_DECOMPRESSORS[compressor](block, size) for block in blocks if block)


def _split(data: bytes) -> tuple[bytes, memoryview, bool]:
    """The XML, the appended data from which offsets count, and whether that is raw or else base64."""
    if b"<VTKFile" not in data and encoding_of(data) not in (None, "utf-8"):
        data = _undeclared(data).encode()
    tag = re.search(rb"(<AppendedData\b[^>]*>)[^_<]*_", data)
    if tag is None or (end := data.rfind(b"</AppendedData", tag.end())) < 0:
        return data, memoryview(b""), False
    markup, appended = data[: tag.end(1)] + data[end:], memoryview(data)[tag.end() : end]
    if re.search(rb"encoding\s*=\s*.raw", tag[1]):
        return markup, appended, True
    return markup, memoryview(bytes(appended).replace(b"\r\n", b"\n")), False


def _parse(markup: bytes) -> ET.Element:
    if markup.startswith(b"<?xml") and b"encoding" in markup[: markup.find(b">")] and not markup.isascii():
        return ET.fromstring(markup)
    return ET.fromstring(markup if encoding_of(markup) is None else _undeclared(markup))


def _undeclared(data: bytes) -> str:
    return re.sub(r"^\s*<\?xml[^>]*>", "", decode(data, strict=False), count=1)


def _from_base64(text: bytes) -> bytes:
    """The header may be encoded apart from the data, and then has padding of its own."""
    parts = text.translate(None, b" \t\r\n").split(b"=")
    return b"".join(base64.b64decode(part + b"==") for part in parts)
