"""The shapes of an sf object in a text file, where R's write.csv leaves their commas unquoted."""

import re

import pandas as pd

_NUMBER = r"(?:-?[\d.]+(?:e[-+]\d+)?|NA|NaN)"
_VECTOR = _SHAPE = rf"c\({_NUMBER}(?:, \n?{_NUMBER})+\)"
for _ in range(3):  # rings in a polygon, polygons in a multipolygon, and those in a collection
    _SHAPE = rf"(?:{_VECTOR}|list\({_SHAPE}(?:, \n?{_SHAPE})*\))"
_QUOTED_OR_SHAPE = re.compile(rf'"[^"]*"|(?<![^,;\t \n])({_SHAPE})(?![^,;\t \n])'.encode())
_POINT = rf"^c\(({_NUMBER}), ({_NUMBER})(?:, {_NUMBER}){{0,2}}\)$"


def with_shapes_quoted(data: bytes) -> bytes:
    """Return a text file's bytes with quotation marks around each shape, such as c(1, 2).

    Shapes longer than a point are cut to c(...) or list(...), because they have lost their CRS and
    can run over many lines.
    """

    def quoted(match: re.Match[bytes]) -> bytes:
        if not (shape := match[1]):
            return match[0]
        return b'"%s"' % (shape if shape.count(b",") < 4 else shape.partition(b"(")[0] + b"(...)")

    return _QUOTED_OR_SHAPE.sub(quoted, data) if re.search(rb"c\([-\dN]", data) else data


def with_coordinates(frame: pd.DataFrame) -> pd.DataFrame:
    """Add columns such as geometry.x and geometry.y for each text column of points, c(1, 2)."""
    for name in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        cells, axes = frame[name].dropna().astype(str), [f"{name}.x", f"{name}.y"]
        if len(cells) and cells.str.match(_POINT).all() and frame.columns.intersection(axes).empty:
            points = frame[name].str.extract(_POINT).replace("NA", "nan")
            frame[axes] = points.to_numpy(object, na_value="nan").astype(float)
    return frame
