"""Text files as a stream of UTF-8, whatever their compression and their width of character."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ": lzma}
# A byte-order mark, or else the zero bytes of two Latin characters.
_WIDE_ENCODINGS = {
    b"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    b"\xff\xfe|\xfe\xff": "utf-16",
    b"([\t-~]\0){4}": "utf-16-le",
    b"(\0[\t-~]){4}": "utf-16-be",
}


def _recognise(start: bytes, table: dict[bytes, Any]) -> Any:
    return next((value for pattern, value in table.items() if re.match(pattern, start)), None)


class TextStream:
    def __init__(self, label: str, file: Any, size: int) -> None:
        """`file` is a binary file of `size` bytes, which the caller closes."""
        self.label, self.size = label, size
        self._raw = self._file = file
        compression = _recognise(file.read(8), _COMPRESSIONS)
        file.seek(0)
        if compression:
            self._file = compression.open(file)
        self._decoder: codecs.IncrementalDecoder | None = None
        start = self._read(4096)
        if encoding := _recognise(start, _WIDE_ENCODINGS):
            self._decoder = codecs.getincrementaldecoder(encoding)()
            start = self._recode(start)
        #: The first few thousand bytes.
        self.start = self._ahead = start.removeprefix(codecs.BOM_UTF8)

    @classmethod
    def open(cls, path: Path, run: Run) -> "TextStream":
        return cls(str(path), run.own(path.open("rb")), path.stat().st_size)

    @property
    def position(self) -> int:
        """How far into the file, as it is on disk, the stream has come."""
        return int(self._raw.tell())

    def _read(self, size: int) -> bytes:
        try:
            return bytes(self._file.read(size))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"{self.label} is truncated or damaged ({error}). Copy or write it again."
            ) from error

    def _recode(self, data: bytes) -> bytes:
        if self._decoder is None:
            return data
        try:
            return self._decoder.decode(data, final=not data).encode()
        except UnicodeError as error:
            raise InputError(
                f"{self.label} starts as UTF-16 or UTF-32 text, but is truncated or damaged. "
                "Save it again as UTF-8."
            ) from error

    def read(self, size: int) -> bytes:
        """About `size` more bytes, and none at the end."""
        ahead, self._ahead = self._ahead, b""
        return ahead + self._recode(self._read(size))

    def unread(self, data: bytes) -> None:
        self._ahead = data + self._ahead
