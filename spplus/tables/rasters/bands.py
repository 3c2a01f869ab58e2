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
    """An xarray Variable, whose values may still be in their file."""

    name: str
    variable: Any
    tables: tuple[Categories, ...] = ()  # those that GDAL keeps beside the values

    def part(self, where: dict[str, slice]) -> "Band":
        return replace(self, variable=self.variable.isel(where, missing_dims="ignore"))

    @property
    def categories(self) -> list[Categories]:
        """Each way in which the file names its codes. CF writes a space as an underscore."""
        attrs = self.variable.attrs
        codes, names = _numbers_in(attrs, "flag_values"), str(attrs.get("flag_meanings")).split()
        if "flag_masks" in attrs or "flag_meanings" not in attrs or len(codes) != len(names):
            return [*self.tables]
        spellings = names, [name.replace("_", " ") for name in names]
        codes = self._unsigned(codes).tolist()
        return [
            *self.tables,
            *(Categories(dict(zip(codes, own, strict=True))) for own in spellings),
        ]

    @property
    def time_origin(self) -> str | None:
        """The units of a date, such as "days since 2020-01-01"."""
        units = str(self._stated.get("units"))
        return units if " since " in units else None

    def values(self) -> Any:
        """Return a Variable with NaN in its missing cells, and times as the file counts them."""
        import xarray

        own = self.variable.to_base_variable().compute()
        if own.dtype.kind in "mMO" and "units" in own.encoding:
            own.encoding = {key: own.encoding[key] for key in _TIME if key in own.encoding}
            own.encoding["dtype"] = np.dtype(float)
            return xarray.conventions.encode_cf_variable(own)
        if own.dtype.kind not in "iuf":
            return own
        is_missing = np.isin(own.values, self._fills)
        packing = {key: own.attrs[key] for key in _PACKING if key in own.attrs}
        self._check_still_packed(own.values[~is_missing], packing)
        decoded = _by_cf(own.dims, np.where(is_missing, own.dtype.type(0), own.values), packing)
        is_missing = is_missing | self._is_invalid(decoded.values, is_missing)
        return decoded.where(~is_missing) if is_missing.any() else decoded

    def times(self) -> Any:
        """Return a Variable of dates or durations, where the units say that it holds those."""
        own = self.variable
        if own.dtype.kind in "iuf":
            units = {key: own.attrs[key] for key in _TIME if key in own.attrs}
            try:
                own = _by_cf(own.dims, self.values().values, units)
            except ValueError:
                raise InputError(
                    f"The fit had dates in `{self.name}`, and the grid's units, "
                    f"{units.get('units')!r}, give none. Assign it dates, or days since a date."
                ) from None
        if own.dtype.kind != "O" or not hasattr(own.values.flat[0], "calendar"):
            return own
        dates = pd.to_datetime([str(day) for day in own.values.flat], errors="coerce")
        if dates.hasnans:
            raise InputError(
                f"`{self.name}` has {own.values.flat[dates.isna().argmax()]}, which is no date of "
                'the usual calendar. Convert the grid with .convert_calendar("standard").'
            )
        return own.to_base_variable().copy(data=dates.to_numpy().reshape(own.shape))

    @property
    def _stated(self) -> dict[str, Any]:
        """xarray moves what it has applied from the attributes to the encoding."""
        return dict(self.variable.encoding | self.variable.attrs)

    @property
    def _is_as_read(self) -> bool:
        """Arithmetic drops the encoding, and keeps attributes that may no longer be true."""
        return not self.variable.encoding.keys().isdisjoint({"dtype", "rasterio_dtype"})

    @property
    def _stored(self) -> np.dtype:
        return np.dtype(self.variable.encoding.get("dtype", self.variable.dtype))

    @property
    def _fills(self) -> list[Any]:
        fills, dtype = _numbers_in(self.variable.attrs, *_FILLS), self.variable.dtype
        # A float32 holds its fill value rounded.
        return [*fills.astype(dtype)] if dtype.kind == "f" else [*fills]

    def _unsigned(self, stored: FloatArray) -> FloatArray:
        is_unsigned = self._stored.kind == "i" and self._stated.get("_Unsigned") == "true"
        return stored % 256.0**self._stored.itemsize if is_unsigned else stored

    def _is_invalid(self, values: FloatArray, is_missing: BoolArray) -> BoolArray:
        """Mark the cells that lie outside CF's valid range, or that netCDF never wrote."""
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
        scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
        if (scale, offset) == (1, 0) or self._is_as_read:
            return
        # Packed values are whole. So are unpacked ones, if the scale and the offset are.
        if (values % 1 > 0).any() or scale % 1 == offset % 1 == 0:
            raise self._outdated(f"a scale of {scale:g} and an offset of {offset:g}")

    def _outdated(self, statement: str) -> InputError:
        return InputError(
            f"`{self.name}` states {statement}, but has been changed since it was read. If it is "
            "in the fit's units, add .drop_attrs(deep=False). Otherwise give it as it was read, "
            "or decode it first, as open_rasterio(..., mask_and_scale=True) does."
        )


def _by_cf(dims: tuple[str, ...], values: Any, attrs: dict[str, Any]) -> Any:
    import xarray

    one = xarray.Dataset({"values": (dims, values, attrs)})
    return xarray.decode_cf(one, decode_timedelta=True).variables["values"]


def _numbers_in(attrs: dict[str, Any], *keys: str) -> FloatArray:
    """A GeoTIFF's tags are text, such as "{0,100}" or "0, 100"."""
    given = [own for key in keys for own in np.ravel(attrs.get(key, [])) if own is not None]
    texts = [own for own in given if isinstance(own, str)]
    parts = [part for text in texts for part in re.findall(r"[^\s,{}()\[\]]+", text)]
    numbers = pd.to_numeric(pd.Series(parts, dtype=object), errors="coerce").dropna()
    return np.array([*(own for own in given if not isinstance(own, str)), *numbers], dtype=float)
