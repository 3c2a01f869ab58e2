"""One variable of a grid, decoded by whatever its metadata state and its reader did not apply."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.matrices.arrays import BoolArray, FloatArray
from spplus.tables.rasters.gdal_tables import Categories

_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_TIME = ("units", "calendar")
# What netCDF leaves in a cell that was never written. For bytes, every value is valid.
_UNWRITTEN = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
_UNWRITTEN_FLOAT = 9.969209968386869e36


@dataclass(frozen=True, eq=False)
class Band:
    """One variable of a grid: a named xarray Variable, whose values may still be in their file."""

    name: str
    variable: Any
    tables: tuple[Categories, ...] = ()  # those that GDAL keeps beside the values

    def part(self, where: dict[str, slice]) -> "Band":
        """Return the part of the band within the given slices of its dimensions."""
        return replace(self, variable=self.variable.isel(where, missing_dims="ignore"))

    @property
    def categories(self) -> list[Categories]:
        """The tables that give names to the band's codes, from GDAL or from CF's flags.

        CF writes a space as an underscore, so its names come in both spellings.
        """
        attrs = self.variable.attrs
        codes, names = _numbers_in(attrs, "flag_values"), str(attrs.get("flag_meanings")).split()
        if "flag_masks" in attrs or "flag_meanings" not in attrs or len(codes) != len(names):
            return [*self.tables]
        spellings = names, [name.replace("_", " ") for name in names]
        codes = self._unsigned(codes).tolist()
        return [
            *self.tables,
            *(Categories(dict(zip(codes, spelling, strict=True))) for spelling in spellings),
        ]

    @property
    def time_origin(self) -> str | None:
        """The band's units if they give dates, such as "days since 2020-01-01", or else None."""
        units = str(self._stated.get("units"))
        return units if " since " in units else None

    def values(self) -> Any:
        """Return the unpacked values as a Variable, with NaN in the missing cells.

        Times are numbers, as the file counts them.
        """
        import xarray

        variable = self.variable.to_base_variable().compute()
        if variable.dtype.kind in "mMO" and "units" in variable.encoding:
            variable.encoding = {
                key: variable.encoding[key] for key in _TIME if key in variable.encoding
            }
            variable.encoding["dtype"] = np.dtype(float)
            return xarray.conventions.encode_cf_variable(variable)
        if variable.dtype.kind not in "iuf":
            return variable
        is_missing = np.isin(variable.values, self._fills)
        packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
        self._check_still_packed(variable.values[~is_missing], packing)
        filled = np.where(is_missing, variable.dtype.type(0), variable.values)
        decoded = _by_cf(variable.dims, filled, packing)
        is_missing = is_missing | self._is_invalid(decoded.values, is_missing)
        return decoded.where(~is_missing) if is_missing.any() else decoded

    def times(self) -> Any:
        """Return the values as a Variable of dates or durations, if the units state times."""
        variable = self.variable
        if variable.dtype.kind in "iuf":
            units = {key: variable.attrs[key] for key in _TIME if key in variable.attrs}
            try:
                variable = _by_cf(variable.dims, self.values().values, units)
            except ValueError:
                raise InputError(
                    f"The fit had dates in `{self.name}`, and the grid's units, "
                    f"{units.get('units')!r}, cannot be read as dates. Assign it dates, or days "
                    "since a date."
                ) from None
        if variable.dtype.kind != "O" or not hasattr(variable.values.flat[0], "calendar"):
            return variable
        dates = pd.to_datetime([str(day) for day in variable.values.flat], errors="coerce")
        if dates.hasnans:
            raise InputError(
                f"`{self.name}` has {variable.values.flat[dates.isna().argmax()]}, which is no "
                'date of the usual calendar. Convert the grid with .convert_calendar("standard").'
            )
        return variable.to_base_variable().copy(data=dates.to_numpy().reshape(variable.shape))

    @property
    def _stated(self) -> dict[str, Any]:
        """The band's attributes merged with its encoding, where xarray puts what it has applied."""
        return dict(self.variable.encoding | self.variable.attrs)

    @property
    def _is_as_read(self) -> bool:
        """True if the band is unchanged since it was read from its file.

        Arithmetic drops the encoding, and keeps attributes that may no longer be true.
        """
        return not self.variable.encoding.keys().isdisjoint({"dtype", "rasterio_dtype"})

    @property
    def _stored(self) -> np.dtype:
        """The dtype in which the file stores the values."""
        return np.dtype(self.variable.encoding.get("dtype", self.variable.dtype))

    @property
    def _fills(self) -> list[Any]:
        """The values that stand for a missing cell."""
        fills, dtype = _numbers_in(self.variable.attrs, *_FILLS), self.variable.dtype
        # A float32 holds its fill value rounded.
        return [*fills.astype(dtype)] if dtype.kind == "f" else [*fills]

    def _unsigned(self, stored: FloatArray) -> FloatArray:
        """Return stored integers as unsigned if `_Unsigned` says so, or else unchanged."""
        is_unsigned = self._stored.kind == "i" and self._stated.get("_Unsigned") == "true"
        return stored % 256.0**self._stored.itemsize if is_unsigned else stored

    def _is_invalid(self, values: FloatArray, is_missing: BoolArray) -> BoolArray:
        """Return a mask of the cells that lie outside CF's valid range, or were never written."""
        stated, is_whole = self._stated, self._stored.kind in "iu"
        scale, offset = float(stated.get("scale_factor", 1)), float(stated.get("add_offset", 0))
        stored = (values.astype(float) - offset) / scale
        stored = np.rint(stored) if is_whole else stored
        is_invalid = np.zeros(values.shape, dtype=bool)
        if self._is_as_read and not stated.keys() & {"rasterio_dtype", "_FillValue"}:
            fill = _UNWRITTEN.get(self._stored.name, np.nan) if is_whole else _UNWRITTEN_FLOAT
            is_invalid |= np.isclose(stored, fill, rtol=0 if is_whole else 1e-6)
        for key, sides in ("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,)):
            if len(limits := self._unsigned(_numbers_in(stated, key))) != len(sides):
                continue
            # By netCDF's rule, a limit of the scale's type is in the unpacked units.
            is_unpacked = is_whole and np.asarray(stated[key]).dtype.kind == "f"
            compared = values if is_unpacked and "rasterio_dtype" not in stated else stored
            limits = limits.astype(np.float32) if self._stored == np.float32 else limits
            for limit, side in zip(limits, sides, strict=True):
                is_invalid |= side * compared > side * limit
        if not (self._is_as_read or is_whole) and (is_invalid & ~is_missing).any():
            raise self._outdated("a valid range that some of its values are outside")
        return is_invalid

    def _check_still_packed(self, values: FloatArray, packing: dict[str, Any]) -> None:
        """Refuse a changed band whose stated scale and offset may have been applied already."""
        scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
        if (scale, offset) == (1, 0) or self._is_as_read:
            return
        # Packed values are whole. So are unpacked ones, if the scale and the offset are.
        if (values % 1 > 0).any() or scale % 1 == offset % 1 == 0:
            raise self._outdated(f"a scale of {scale:g} and an offset of {offset:g}")

    def _outdated(self, statement: str) -> InputError:
        """Return the error for a band whose values were changed, so its metadata may be untrue."""
        return InputError(
            f"`{self.name}` states {statement}, but has been changed since it was read. If it is "
            "in the fit's units, set its .attrs = {}. Otherwise give it as it was read, "
            "or decode it first, as open_rasterio(..., mask_and_scale=True) does."
        )


def _by_cf(dims: tuple[str, ...], values: Any, attrs: dict[str, Any]) -> Any:
    """Return the values as an xarray Variable, decoded by their attributes under CF's rules."""
    import xarray

    dataset = xarray.Dataset({"values": (dims, values, attrs)})
    return xarray.decode_cf(dataset, decode_timedelta=True).variables["values"]


def _numbers_in(attrs: dict[str, Any], *keys: str) -> FloatArray:
    """Return all the numbers in the named attributes, as one array.

    Text is parsed too, because a GeoTIFF's tags are text such as "{0,100}" or "0, 100".
    """
    items = [item for key in keys for item in np.ravel(attrs.get(key, [])) if item is not None]
    texts = [item for item in items if isinstance(item, str)]
    parts = [part for text in texts for part in re.findall(r"[^\s,{}()\[\]]+", text)]
    numbers = pd.to_numeric(pd.Series(parts, dtype=object), errors="coerce").dropna()
    return np.array([*(item for item in items if not isinstance(item, str)), *numbers], dtype=float)
