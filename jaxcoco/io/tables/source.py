"""From a path to UTF-8 bytes, within the size limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import charset_normalizer

from jaxcoco.errors import InputError
from jaxcoco.io.tables.fields import SET_ENCODING, listed, shown

MAX_BYTES = 256_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 20_000

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_STREAMS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# Rarer code pages win on a few letters by chance, so they must be asked for.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1250", "cp1251", "cp1252"]
_ENCODINGS += ["cp932", "gb18030", "cp949", "big5"]
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_OTHER_FORMATS = {
    "HTML, XML or JSON": rb'\s*(<[!?]|<html|<table|\[?\s*\{\s*")',
    "Weka's ARFF format": rb"(\s*+%.*+)*+\s*@relation\s",
    "LIBSVM's sparse format": rb"([-+]?[\d.]+( qid:\d+)?( +\d+:[-+.\de]+){2,} *\r?\n){2}",
}
_STRICT = b"purl.oclc.org/ooxml"  # openpyxl finds no sheets in this namespace
_BINARY = f"this is binary data, not a table; if it is text, {SET_ENCODING}"
ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def check_size(*, size: int = 0, cells: int = 0, columns: int = 0) -> None:
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes, packed or unpacked"),
        (cells, MAX_CELLS, "cells"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if count > limit:
            raise InputError(f"the table is over the limit of {limit:,} {unit}; pass a part of it")


def unpacked(path: Path) -> bytes:
    """Read and unpack a file. Its first bytes tell the format, since names often mislead."""
    try:
        data = _read_within_limit(path.open("rb"))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    try:
        for magic, opener in _STREAMS.items():
            if re.match(magic, data):
                return _read_within_limit(opener(io.BytesIO(data)))
        return _unzip(data) if data.startswith(ZIP) else data
    except ARCHIVE_ERRORS as error:
        raise InputError(f"the archive is damaged or encrypted: {shown(error)}") from error


def _read_within_limit(stream: Any) -> bytes:
    with stream, io.BytesIO() as data:
        while block := stream.read(1 << 20):
            data.write(block)
            check_size(size=data.tell())
        return data.getvalue()


def _unzip(data: bytes) -> bytes:
    """The one file in a zip archive. A workbook is a zip too, and stays whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(size=sum(member.file_size for member in archive.infolist()))
        if "_rels/.rels" in archive.namelist() and _STRICT in archive.read("_rels/.rels"):
            raise InputError("this is Strict Open XML; save it as an ordinary Excel workbook")
        if "[Content_Types].xml" in archive.namelist():
            return data
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
        if len(names) != 1:
            raise InputError(f"the archive must hold one file, but holds {listed(names) or 'none'}")
        return _read_within_limit(archive.open(names[0]))


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls or an encrypted workbook; save it as xlsx or CSV")
    if encoding is None:
        # A table has far more symbols than prose, for which the threshold and ranking are made.
        matches = charset_normalizer.from_bytes(
            data, threshold=3, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        )
        if not matches:
            raise InputError(_BINARY)
        # The ranking alone would misread UTF-8 that has a "€" in every row.
        encoding = min(matches, key=lambda match: match.encoding != "utf_8").encoding
        if not encoding.startswith("utf"):
            notes.append(f"Guessed the encoding {encoding}; if letters look wrong, {SET_ENCODING}.")
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a").encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"line {line} is not valid {encoding}; {SET_ENCODING}") from error
    except (LookupError, UnicodeError) as error:
        raise InputError(f"cannot use the encoding {shown(encoding)}; {SET_ENCODING}") from error
    if _CONTROL.search(text, 0, 4096) or b"\0" in text:
        raise InputError(_BINARY)
    for kind, start in _OTHER_FORMATS.items():
        if re.match(start, text, re.IGNORECASE):
            raise InputError(f"this is {kind}, which is not read; export it as CSV")
    return text
