"""ENVI rasters: raw values with a header beside them."""

from contextlib import ExitStack
from pathlib import Path

from rasterio.errors import RasterioIOError

from hazegen._core.files import decode_text
from hazegen.errors import ImageFileError
from hazegen.io.formats.gdal import GdalSource
from hazegen.io.formats.mount import FileRegion, mounted
from hazegen.io.products.listing import Listing

ENVI_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", "")


def header_of(path: Path) -> Path | None:
    if path.suffix.lower() not in ENVI_SUFFIXES:
        return None
    names = (name + ending for name in (path.name, path.stem) for ending in (".hdr", ".HDR"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def data_beside(header: Path) -> Path:
    names = (header.stem + case for suffix in ENVI_SUFFIXES for case in (suffix, suffix.upper()))
    for data in map(header.with_name, names):
        if data.is_file():
            return data
    raise ImageFileError(f"{header} is an ENVI header, but its data file is not beside it.")


def plain_header(data: bytes) -> bytes:
    """Rewrite a header as GDAL needs it: UTF-8 with no byte-order mark, blank lines or margins."""
    text = decode_text(data, any_code_page=True).replace("\xa0", " ")
    lines = text.encode(errors="replace").splitlines()
    return b"".join(line.strip() + b"\n" for line in lines if line.strip()) or b"\n"


class EnviSource(GdalSource):
    def __init__(self, path: Path, *, raw: bool) -> None:
        header = header_of(path)
        metadata = path.with_name(path.name + ".aux.xml")
        assert header
        folder = Listing(path.parent, [])
        size = path.stat().st_size
        files: dict[str, FileRegion | bytes] = {
            path.name: FileRegion(str(path.absolute()), 0, size),
            f"{path.name}.hdr": plain_header(folder.read(header.name)),
        }
        if metadata.is_file():
            files[metadata.name] = folder.read(metadata.name) or b" "
        with ExitStack() as self._held:
            location = self._held.enter_context(mounted(files))
            try:
                super().__init__(path, "ENVI", raw=raw, location=location)
            except RasterioIOError as error:
                cause = str(error).replace(location, path.name).rstrip(".")
                raise ImageFileError(
                    f"The header {header} does not describe {path.name}: {cause}. Check it."
                ) from error
            self._held.callback(super().close)
            self.parts = [header, metadata]
            self._check(header, size)
            self._held = self._held.pop_all()

    def _check(self, header: Path, size: int) -> None:
        """Check the header for missing keys, and against the size of the file.

        GDAL would assume what the header lacks, and read what the file lacks as zeros.
        """
        keys = {key.lower(): text.strip() for key, text in self._dataset.tags(ns="ENVI").items()}
        offset = int(float(keys.get("header_offset", 0)))
        stated = offset + self.count * self.height * self.width * self.dtype.itemsize
        if keys.get("file_compression", "0") == "0" and size < stated:
            raise ImageFileError(
                f"{self.path} has fewer than the {stated} bytes that its header states; copy it "
                "again."
            )
        if "data_type" not in keys and size > stated:
            raise ImageFileError(f"The header {header} gives no data type; add it.")
        if self.count > 1 and keys.get("interleave", "").lower() not in ("bsq", "bil", "bip"):
            self.notes = (f"{header.name} gives no interleave, so bsq is assumed.",)

    def close(self) -> None:
        self._held.close()
