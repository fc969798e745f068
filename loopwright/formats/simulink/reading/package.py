"""The parts of an .slx archive, or of the .mdl text that has held the same parts since R2021b."""

from __future__ import annotations

import base64
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable

from loopwright.formats.simulink.reading.sections import MAX_BYTES, Census, Damaged, Section, parse_xml

_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)


class Package:
    """Parts by name, without regard to case. Only those that are asked for are unpacked."""

    def __init__(self, names: Iterable[str], read: Callable[[str], bytes]) -> None:
        self._names = {name.replace("\\", "/").lstrip("/").lower(): name for name in names}
        self._read = read
        self._census = Census()

    def matching(self, pattern: str) -> list[str]:
        return [name for name in self._names if re.fullmatch(pattern, name)]

    def data(self, name: str) -> bytes | None:
        stored = self._names.get(name.lstrip("/").lower())
        return None if stored is None else self._read(stored)

    def xml(self, name: str) -> Section | None:
        data = self.data(name)
        return None if data is None else parse_xml(data, name, self._census)


def open_package(data: bytes) -> Package | None:
    """None if the data is no package."""
    if data.startswith(b"PK"):
        return _zip_package(data)
    return _text_package(data) if re.search(rb"^__MWOPC_PACKAGE_BEGIN__", data[:10_000], re.MULTILINE) else None


def _zip_package(data: bytes) -> Package:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _ZIP_FAULTS as error:
        raise Damaged(f"its zip archive is damaged or cut short ({error})") from None
    too_large = Damaged(f"it unpacks to more than {MAX_BYTES // 10**6} MB")
    if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
        raise too_large
    left = MAX_BYTES

    def read(name: str) -> bytes:
        nonlocal left
        part = archive.getinfo(name)
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others cannot be unpacked in bounds
            raise Damaged(f"its part {name} is compressed in a way that Simulink does not use")
        if (left := left - part.file_size) < 0:  # a part may be asked for many times
            raise too_large
        try:
            with archive.open(part) as file:
                return file.read(part.file_size + 1)
        except _ZIP_FAULTS as error:
            raise Damaged(f"its part {name} is damaged ({error})") from None

    return Package(archive.namelist(), read)


def _text_package(data: bytes) -> Package:
    body, end, _ = data.partition(b"__MWOPC_PACKAGE_END__")
    if not end:
        raise Damaged("its text package has no end, so it was probably cut short")
    parts = {}
    for chunk in body.split(b"\n__MWOPC_PART_BEGIN__ ")[1:]:
        header, _, content = chunk.partition(b"\n")
        name = header.decode("utf-8", "replace").strip()
        try:
            parts[name.removesuffix(" BASE64")] = base64.b64decode(content) if name.endswith(" BASE64") else content
        except ValueError:
            raise Damaged(f"its part {name} is damaged") from None
    return Package(parts, parts.__getitem__)
