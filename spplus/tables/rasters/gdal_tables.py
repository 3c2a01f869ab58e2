"""What GDAL knows of a raster's bands and rioxarray leaves out: category names, tags and masks."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from spplus.tables.foreign import reading
from spplus.tables.maps import read_map
from spplus.tables.options import ReadOptions

# The numbers by which GDAL states the type and the usage of a table's column.
_INTEGER, _TEXT, _GENERIC, _CODE = "0", "2", "0", "5"
_COUNTS = ("count", "histogram")


class Categories(NamedTuple):
    """A table that gives a name to each code of a categorical band."""

    names: dict[float, str]  # of each code
    title: str = ""  # of the table's column


@dataclass(frozen=True)
class GdalBand:
    """The metadata that GDAL has on one band of a raster file."""

    description: str | None
    tags: dict[str, str]
    categories: list[Categories]  # a table may have several columns of names
    has_mask: bool  # apart from a value for missing cells


def gdal_bands(path: Path) -> list[GdalBand]:
    """Return the description, tags, category names and mask flag of each band in a raster file.

    rasterio shows category tables only in a virtual (VRT) copy of the file, so such a copy is made.
    """
    import rasterio.shutil
    from rasterio.enums import MaskFlags

    with reading("a raster"), rasterio.open(path) as file, rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(file, copy.name, driver="VRT")
        elements = ElementTree.fromstring(copy.read()).findall("VRTRasterBand")
        # From 3.12 on GDAL keeps a GeoTIFF's tables in this tag, which earlier ones pass over.
        tag = file.get_tag_item("TIFFTAG_GDAL_METADATA", "_DEBUG_") or "<none/>"
        inside = {item.get("sample"): item for item in ElementTree.fromstring(tag) if len(item)}
        return [
            GdalBand(
                file.descriptions[j],
                file.tags() | file.tags(j + 1),
                _listed(element) + _tabled(element)
                or _tabled(inside.get(str(j), element))
                or _in_dbase(path),
                MaskFlags.per_dataset in file.mask_flag_enums[j],
            )
            for j, element in enumerate(elements)
        ]


def _listed(band: ElementTree.Element) -> list[Categories]:
    """Return a band's plain list of category names as a list of one table, or an empty list."""
    names = enumerate(band.iterfind("CategoryNames/Category"))
    by_code = {float(code): name.text for code, name in names if name.text}
    return [Categories(by_code)] if by_code else []


def _tabled(band: ElementTree.Element) -> list[Categories]:
    """Return a table of category names for each text column of a band's attribute table.

    If no column holds the codes, they are the rows' numbers from 0.
    """
    fields = band.findall("GDALRasterAttributeTable/FieldDefn")
    rows = [
        [cell.text or "" for cell in row] for row in band.iterfind("GDALRasterAttributeTable/Row")
    ]
    titles, types, usages = (
        [field.findtext(tag, "").lower() for field in fields] for tag in ("Name", "Type", "Usage")
    )
    stated = [j for j, title in enumerate(titles) if title == "value" or usages[j] == _CODE]
    # terra writes the codes in the first column, under any name.
    is_first = types[:1] == [_INTEGER] and usages[0] == _GENERIC and titles[0] not in _COUNTS
    place = next((j for j in stated if types[j] != _TEXT), 0 if is_first else None)
    codes = [float(i if place is None else row[place]) for i, row in enumerate(rows)]
    return [
        Categories({code: row[j] for code, row in zip(codes, rows, strict=True) if row[j]}, title)
        for j, title in enumerate(titles)
        if types[j] == _TEXT
    ]


def _in_dbase(path: Path) -> list[Categories]:
    """Return a table of category names for each text column of ArcGIS's .vat.dbf file, if any.

    GDAL reads that file itself only from version 3.11 on.
    """
    if not (beside := path.with_name(f"{path.name}.vat.dbf")).is_file():
        return []
    table = read_map(beside, ReadOptions()).frame.rename(columns=str.lower)
    names = table.set_index(table["value"].astype(float)).select_dtypes(exclude="number")
    return [Categories(column.dropna().to_dict(), str(title)) for title, column in names.items()]
