"""Files that are not delimited text, recognised by their first bytes."""

import re

from spplus.errors import InputError

_EXPORT = "Save its table as CSV or Parquet."
_GRID = "Open it with xarray, and pass its to_dataframe().reset_index(), or save that as Parquet."
# Formats that spplus reads, each with its name and the extension that such a file must have.
_OURS = {
    rb"PAR1\x15": ("Parquet", ".parquet"),
    rb"PK\x03\x04": ("a workbook or a zip archive", ".xlsx, .ods or .zip"),
    rb"\xd0\xcf\x11\xe0": ("an old Office file", ".xls"),
    rb"SQLite format 3\0.{52}GP": ("a GeoPackage", ".gpkg"),
    rb"\0\0\x27\x0a": ("a part of a shapefile", ".shp"),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", ".rds or .RData"),
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": ("a Stata file", ".dta"),
    rb"\$FL[23]@": ("an SPSS file", ".sav"),
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS file", ".sas7bdat"),
    rb"HEADER RECORD\*{7}": ("a SAS transport file", ".xpt"),
    rb'\s*\{.{0,2000}"(Feature|FeatureCollection|Topology)"': ("GeoJSON", ".geojson"),
}
# Formats that spplus does not read as tables, each with its name and a remedy.
_OTHERS = {
    rb"CDF[\x01\x02\x05]": ("netCDF", _GRID),
    rb"\x89HDF": ("HDF5 or netCDF", _GRID),
    rb"GRIB..[\0-\xff][\x01\x02]": ("GRIB", _GRID),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF raster", "Sample it at your sites, and add that column."),
    rb"ARROW1\0|FEA1\0": ("Feather", "Open it with pandas.read_feather, or save it as Parquet."),
    rb"SQLite format 3": ("an SQLite database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _EXPORT),
    rb"\x93NUMPY": ("a numpy array", _EXPORT),
    rb"\x80[\x02-\x05]": ("a pickle", _EXPORT),
    rb"fgb\x03": ("FlatGeobuf", "Save it as a GeoPackage."),
    rb"%PDF-": ("a PDF", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", "Name a table."),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": ("an archive other than zip", "Unpack it first."),
    rb"\s*<(\?xml|!DOCTYPE|html)": ("XML or HTML", "Save it as CSV, or a map as a GeoPackage."),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': ("JSON that is not GeoJSON", _EXPORT),
}


def extension_due(content: bytes) -> str | None:
    """Return the extension of the readable format that these bytes begin, or None if none fits."""
    extensions = (extension for sign, (_, extension) in _OURS.items() if _begins(sign, content))
    return next(extensions, None)


def refuse_other_formats(content: bytes) -> None:
    """Refuse a file whose first bytes show a format other than delimited text, and name it."""
    for sign, (name, extension) in _OURS.items():
        if _begins(sign, content):
            raise InputError(f"This is not a text file, but {name}. End its name with {extension}.")
    for sign, (name, remedy) in _OTHERS.items():
        if _begins(sign, content):
            raise InputError(f"This is {name}, which spplus does not read. {remedy}")


def _begins(sign: bytes, content: bytes) -> bool:
    """Return True if the content starts with the pattern `sign`, after any byte order mark."""
    return bool(re.match(sign, content[:4096].removeprefix(b"\xef\xbb\xbf"), re.DOTALL))
