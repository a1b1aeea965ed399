"""GDAL's virtual rasters, which could name a URL or hold code, and so are checked first."""

from pathlib import Path
from xml.etree.ElementTree import Element

from hazegen.errors import ImageFileError
from hazegen.io.formats.gdal import TIFF_SIGNATURES, gdal_settings, open_dataset
from hazegen.io.products.listing import Listing, parse_xml

_DRIVERS = {
    "GTiff": TIFF_SIGNATURES,
    "JP2OpenJPEG": (b"\0\0\0\x0cjP  ",),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
}
_SOURCE_TAGS = ("sourcefilename", "sourcedataset")
_FORBIDDEN_TAGS = (
    "pixelfunctioncode",
    "pixelfunctionlanguage",
    "dempath",
    "geoloctransformer",
    "step",
    "vrtdataset",
)
# A VRT may name itself, or name others many times over, so the check must have an end.
_MAX_SOURCES = 300_000
_MAX_DEPTH = 4


def check_vrt(path: Path, depth: int = 0) -> list[Path]:
    """Refuse all but a mosaic, stack or warp of local images. Returns the files that it reads."""
    data = Listing(path.parent, []).read(path.name)
    root = parse_xml(data, path)
    _check_plain_xml(path, data)
    metadata = {
        item for group in root.findall(".//Metadata") if not group.get("domain") for item in group
    }
    files: list[Path] = []
    checked = {}
    for element in root.iter():
        _check_element(path, element, is_root=element is root, is_metadata=element in metadata)
        if element.tag.lower() not in _SOURCE_TAGS:
            continue
        source = _source_path(path, element)
        if source not in checked:
            checked[source] = _check_source(source, depth)
        files += checked[source]
        if not checked[source] or len(files) > _MAX_SOURCES:
            raise _refusal(path, f"reads {source}, which is of another format or nests too deeply")
    return files


def _refusal(path: Path, cause: str) -> ImageFileError:
    return ImageFileError(
        f"{path} {cause}. hazegen reads a VRT only of local TIFF, JPEG 2000, PNG and JPEG "
        "files; if you trust this one, convert it with gdal_translate."
    )


def _check_plain_xml(path: Path, data: bytes) -> None:
    """Refuse what would make GDAL's own parser see other text than ours does."""
    has_escapes = any(mark in data for mark in (b"<!", b"&#", b"\0"))
    # Only the declaration may start so, at the very beginning or after a byte-order mark.
    has_instructions = b"<?" in data.lstrip(b"\xef\xbb\xbf")[1:]
    if has_escapes or has_instructions:
        raise _refusal(path, "holds comments or escapes")


def _attributes(element: Element) -> dict[str, str]:
    return {key.lower(): value for key, value in element.attrib.items()}


def _check_element(path: Path, element: Element, *, is_root: bool, is_metadata: bool) -> None:
    """Refuse code and remote files. The text of plain metadata may hold a URL."""
    attributes = _attributes(element)
    has_forbidden_tag = element.tag.lower() in _FORBIDDEN_TAGS and not is_root
    has_forbidden_attribute = attributes.keys() & {*_FORBIDDEN_TAGS, *_SOURCE_TAGS}
    if has_forbidden_tag or has_forbidden_attribute:
        raise _refusal(path, f"uses {element.tag}, which can run code or open other files")
    texts = list(attributes.values())
    if not is_metadata:
        texts.append(element.text or "")
    if any(mark in text.lower() for text in texts for mark in ("://", "/vsi", "root_path")):
        raise _refusal(path, "names a URL or a virtual file")


def _source_path(path: Path, element: Element) -> Path:
    """Return the local file that an element names."""
    text = (element.text or "").strip()
    relative = _attributes(element).get("relativetovrt", "0")
    if relative not in ("0", "1"):
        raise _refusal(path, "gives relativeToVRT as neither 0 nor 1")
    source = path.resolve().parent / text if relative == "1" else Path(text)
    # A colon after a drive's marks one of GDAL's prefixes, and a bracket an inline dataset.
    if ":" in text[2:] or "<" in text or not source.is_file():
        raise _refusal(path, f"reads {source}, which is missing or no plain file")
    return source


def _check_source(path: Path, depth: int) -> list[Path]:
    """List the files that a VRT's source is made of; none if the source may not be read."""
    with path.open("rb") as file:
        header = file.read(1024)
    driver = next((name for name, marks in _DRIVERS.items() if header.startswith(marks)), None)
    inner = []
    if b"<VRTDataset" in header and depth < _MAX_DEPTH:
        driver = "VRT"
        inner = check_vrt(path, depth + 1)
    elif driver is None or b"<" in header.partition(b"\0")[0]:
        return []
    with gdal_settings(), open_dataset(path, driver=driver) as dataset:
        return [path, *inner] if inner else list(map(Path, dataset.files))
