"""What GDAL knows of a raster's bands and rioxarray leaves out: category names, tags and masks."""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from spplus.tables.foreign import reading
from spplus.tables.maps import read_map
from spplus.tables.options import ReadOptions

Categories = dict[float, str]  # the name of each code

# The numbers by which GDAL states the type and the usage of a table's column.
_TEXT, _CODE = "2", "5"


@dataclass(frozen=True)
class GdalBand:
    description: str | None
    tags: dict[str, str]
    categories: list[Categories]  # a table may have several columns of names
    has_mask: bool  # apart from a value for missing cells


def gdal_bands(path: Path) -> list[GdalBand]:
    """Return each band's description. rasterio shows category tables only in a virtual copy."""
    import rasterio.shutil
    from rasterio.enums import MaskFlags

    with reading("a raster"), rasterio.open(path) as file, rasterio.MemoryFile(ext="vrt") as copy:
        rasterio.shutil.copy(file, copy.name, driver="VRT")
        elements = ElementTree.fromstring(copy.read()).findall("VRTRasterBand")
        # From 3.12 on GDAL keeps a GeoTIFF's tables in this tag, which earlier ones pass over.
        tag = file.get_tag_item("TIFFTAG_GDAL_METADATA", "_DEBUG_") or "<none/>"
        inside = {own.get("sample"): own for own in ElementTree.fromstring(tag) if len(own)}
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
    names = enumerate(band.iterfind("CategoryNames/Category"))
    found = {float(code): name.text for code, name in names if name.text}
    return [found] if found else []


def _tabled(band: ElementTree.Element) -> list[Categories]:
    """Return the text columns of an attribute table. With no codes, rows count from 0."""
    fields = band.findall("GDALRasterAttributeTable/FieldDefn")
    rows = [
        [cell.text or "" for cell in row] for row in band.iterfind("GDALRasterAttributeTable/Row")
    ]
    codes = [float(code) for code in range(len(rows))]
    for j, field in enumerate(fields):
        is_named = field.findtext("Name", "").lower() in ("value", "id")
        if field.findtext("Type") != _TEXT and (is_named or field.findtext("Usage") == _CODE):
            codes = [float(row[j]) for row in rows]
            break
    return [
        {code: row[j] for code, row in zip(codes, rows, strict=True) if row[j]}
        for j, field in enumerate(fields)
        if field.findtext("Type") == _TEXT
    ]


def _in_dbase(path: Path) -> list[Categories]:
    """Return the text columns of ArcGIS's table, which GDAL reads itself only from 3.11 on."""
    if not (beside := path.with_name(f"{path.name}.vat.dbf")).is_file():
        return []
    table = read_map(beside, ReadOptions()).frame.rename(columns=str.lower)
    names = table.set_index(table["value"].astype(float)).select_dtypes(exclude="number")
    return [column.dropna().to_dict() for _, column in names.items()]
