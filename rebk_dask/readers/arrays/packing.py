"""What stored numbers mean under the CF conventions: which are gaps, and how the rest unpack."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.numeric import Array, double, storage_dtype

# What NetCDF leaves where nothing was written. Its guide tells readers to assume none for bytes.
_DEFAULT_FILLS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
_SCALING = "scale_factor", "add_offset"
_RANGES = "valid_range", "valid_min", "valid_max"
CF_ATTRIBUTES = "_FillValue", "missing_value", "_Unsigned", *_SCALING, *_RANGES


def default_fill(dtype: Any) -> Any:
    return _DEFAULT_FILLS.get(np.dtype(dtype).str[1:])


def text_of(attribute: Any) -> str:
    """An attribute as text, however the writer stored it, or else empty."""
    if isinstance(attribute, np.ndarray) and attribute.size == 1:
        attribute = attribute.item()
    if isinstance(attribute, bytes):
        return attribute.decode(errors="replace")
    return attribute if isinstance(attribute, str) else ""


@dataclass(frozen=True)
class Packing:
    """xarray unpacks. The gaps are found here, since it knows no default fill or valid range."""

    integers: np.dtype | None  # the type that ``_Unsigned`` says the stored integers have
    gaps: tuple[Any, ...]
    low: Any
    high: Any
    scaling: Mapping[str, Any]

    @classmethod
    def of(
        cls, attrs: Mapping[str, Any], dtype: Any, name: str, netcdf: bool = False
    ) -> "Packing | None":
        """None where the numbers mean themselves. Only NetCDF has default fills and ranges."""
        stored = meant = np.dtype(dtype).newbyteorder("=")
        if stored.kind not in "iufc":
            return None
        if stored.kind in "iu":
            kinds = {"true": "u", "false": "i"}
            kind = kinds.get(text_of(attrs.get("_Unsigned")).lower(), stored.kind)
            meant = np.dtype(f"{kind}{stored.itemsize}")

        def held(key: str) -> list[Any]:
            return _as_stored(attrs.get(key), stored, meant)

        gaps, low, high = held("_FillValue") + held("missing_value"), None, None
        if netcdf:
            if "_FillValue" not in attrs and meant == stored:
                gaps += _as_stored(default_fill(stored), stored, meant)
            low, high = (next(iter(held(key)), None) for key in _RANGES[1:])
            low, high = both if len(both := held("valid_range")) == 2 else (low, high)
        scaling = {key: _factor(attrs[key], key, name) for key in _SCALING if key in attrs}
        if not (gaps or scaling or meant != stored or low is not None or high is not None):
            return None
        return cls(None if meant == stored else meant, tuple(gaps), low, high, scaling)

    def dtype(self, stored: Any) -> np.dtype:
        return self.decode(np.zeros(1, stored)).dtype

    def decode(self, raw: Array) -> Array:
        """The values, with NaN for each gap. Integers are exact, so never give single precision."""
        raw = np.asarray(raw)
        raw = raw if self.integers is None else raw.astype(self.integers)
        values = self._unpacked(raw) if self.scaling else raw
        exact = raw.dtype.kind in "iu" or (raw.dtype.kind == "c" and bool(self.scaling))
        values = values.astype(double(values.dtype) if exact else storage_dtype(values.dtype))
        for gap in self.gaps:
            values[raw == gap] = np.nan
        if self.low is not None:
            values[raw < self.low] = np.nan
        if self.high is not None:
            values[raw > self.high] = np.nan
        return values

    def _unpacked(self, raw: Array) -> Array:
        if raw.dtype.kind == "c":  # xarray would drop the imaginary part
            return raw * self.scaling.get("scale_factor", 1) + self.scaling.get("add_offset", 0)
        xarray = require("xarray", "hdf5", "Reading packed values")
        packed = xarray.Dataset({"values": ("entry", raw.ravel(), dict(self.scaling))})
        with np.errstate(over="ignore"):  # of a fill value
            return xarray.decode_cf(packed)["values"].to_numpy().reshape(raw.shape)


def _numbers(attribute: Any) -> list[Any]:
    """Those that an attribute holds. In Zarr 3, xarray writes a float as its bytes in base 64."""
    found: list[Any] = []
    for item in attribute if isinstance(attribute, list | tuple) else np.ravel(attribute):
        if isinstance(item, int | float | complex | np.number):
            found.append(item)
        elif text := text_of(item):
            with suppress(ValueError):
                encoded = text.endswith("=")
                found.extend(
                    np.frombuffer(base64.b64decode(text), "<f8") if encoded else [float(text)]
                )
    return found


def _as_stored(attribute: Any, stored: np.dtype, meant: np.dtype) -> list[Any]:
    """An attribute's numbers in the array's type, without any that no entry can equal."""
    numbers = _numbers(attribute)
    if stored.kind == "c" and isinstance(attribute, list) and len(numbers) == 2:
        numbers = [complex(*numbers)]
    if stored.kind in "fc":
        with np.errstate(over="ignore"):
            return [stored.type(number) for number in numbers if not np.isnan(number)]
    least = min(np.iinfo(stored).min, np.iinfo(meant).min)
    most = max(np.iinfo(stored).max, np.iinfo(meant).max)
    whole = [int(number) for number in numbers if float(number).is_integer()]
    return [np.array(number).astype(meant)[()] for number in whole if least <= number <= most]


def _factor(attribute: Any, key: str, name: str) -> Any:
    numbers = _numbers(attribute)
    if len(numbers) != 1 or np.iscomplexobj(numbers[0]) or not np.isfinite(numbers[0]):
        raise InputError(f"The {key} of {name} must be one real number, not {attribute!r}.")
    # Single precision is kept, because the type decides how xarray and NetCDF round.
    return numbers[0] if isinstance(numbers[0], np.float32) else np.float64(numbers[0])
