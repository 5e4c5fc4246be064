"""An array that knows its pixels, frame, unit and energies."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arguments.doubts import add_doubts, doubts_of
from ..arguments.units import factor_of, is_known, parse_unit, unit_of
from ..arguments.values import Flags
from .geometry import Geometry, check_same_pixels, reordered

_POWERS = {np.sqrt: 0.5, np.square: 2, np.reciprocal: -1}
_SAME_UNIT = {
    *(np.add, np.subtract, np.maximum, np.minimum, np.fmax, np.fmin, np.hypot, np.negative),
    *(np.positive, np.absolute, np.fabs, np.rint, np.floor, np.ceil),
}
_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
# The functions of NumPy, other than ufuncs, that leave each pixel in its place.
_PIXELWISE = {np.where, np.clip, np.nan_to_num, np.round, np.around, np.copy}
_LIKE = {np.zeros_like, np.ones_like, np.full_like, np.empty_like, np.isclose, np.isin}


class SkyMap(np.ndarray):
    """A map that knows its place. It is a NumPy array, and can stand wherever one can.

    Arithmetic, comparisons, `copy`, `astype`, `np.where` and `np.clip` give maps. What picks or
    moves pixels, such as an index or a transpose, gives a plain array.
    """

    geometry: Any = None
    """A `Geometry`, or `None` for values that have a unit or gaps but no place."""
    unit: Any = None
    """An Astropy unit, or `None` if nothing states one."""
    energies: tuple[float, float] | None = None
    """The ends of its band in GeV. They are equal for a map at a single energy."""
    _gaps: Flags | None = None

    def __new__(
        cls,
        values: Any,
        geometry: Geometry | None,
        gaps: Flags | None = None,
        unit: Any = None,
        energies: tuple[float, float] | None = None,
    ) -> "SkyMap":
        array = np.asarray(values)
        shape = array.shape if geometry is None else geometry.shape
        self = array.reshape(shape).view(cls)
        gaps = gaps.reshape(shape) if gaps is not None and gaps.any() else None
        vars(self).update(geometry=geometry, _gaps=gaps, unit=parse_unit(unit), energies=energies)
        return self

    @property
    def values(self) -> Any:
        """The plain array."""
        return self.view(np.ndarray)

    @property
    def gaps(self) -> Flags:
        """Where it has no data. A NaN elsewhere is a fault."""
        if self._gaps is None:
            return np.zeros(self.shape, dtype=bool)
        return self._gaps & np.isnan(self.values) if self.dtype.kind == "f" else self._gaps

    @property
    def nside(self) -> int | None:
        """The HEALPix resolution, or `None` for other pixels."""
        return self.geometry and self.geometry.nside

    @property
    def nest(self) -> bool:
        """Whether HEALPix pixels are in NESTED order."""
        return bool(self.geometry and self.geometry.nest)

    @property
    def frame(self) -> str | None:
        """`None` if nothing states it."""
        return self.geometry and self.geometry.frame

    @property
    def pixel_area(self) -> float | None:
        """Of a typical pixel, in steradians."""
        return self.geometry and self.geometry.pixel_area

    @property
    def solid_angles(self) -> "SkyMap":
        """Of each pixel, in steradians. A pixel off the sky is a gap."""
        areas = np.array(self.geometry.solid_angles())
        return SkyMap(areas, self.geometry, np.isnan(areas), "sr")

    def with_values(self, values: Any, **changes: Any) -> "SkyMap":
        own: dict[str, Any] = {key: getattr(self, key) for key in ("geometry", "unit", "energies")}
        own["gaps"] = None if self._gaps is None else self.gaps
        add_doubts(other := SkyMap(values, **own | changes), doubts_of(self))
        return other

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """As a FITS file, which `read_map` reads back whole.

        Args:
            path: Of the file.
        """
        from ..formats.fits.writing import write_fits

        write_fits(self, path, overwrite)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        outs = options.get("out", ())
        options = _plain(options)
        if method != "__call__" or ufunc.signature or ufunc.nout != 1:
            return getattr(ufunc, method)(*_plain(inputs), **options)
        first, gaps, arrays = _aligned([*outs, *inputs])
        arrays, units = arrays[len(outs) :], [unit_of(each) for each in inputs]
        unit = _result_unit(ufunc, units, arrays)
        if ufunc in _SAME_UNIT or ufunc in _COMPARISONS:
            arrays = _in_one_unit(arrays, units)
        result = ufunc(*arrays, **options)
        if ufunc in (np.isnan, np.isfinite):
            gaps = None
        if outs and isinstance(outs[0], SkyMap):
            vars(outs[0]).update(unit=unit, _gaps=gaps)
        return outs[0] if outs else _placed(result, first, gaps=gaps, unit=unit)

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function in _LIKE:
            result = function(*_plain(given), **_plain(options))
            return _placed(result, self, gaps=None, unit=None)
        if function not in _PIXELWISE or (len(given) == 1 and function is np.where):
            return function(*_plain(given), **_plain(options))
        first, gaps, arrays = _aligned([*given, self])
        units = [unit_of(each) for each in given]
        result = function(*_in_one_unit(arrays[:-1], units), **_plain(options))
        gaps = gaps if result.dtype.kind == "f" else None
        return _placed(result, first, gaps=gaps, unit=_first(units))

    def __mul__(self, other: Any) -> Any:
        return np.multiply(self, _as_quantity(other))

    def __truediv__(self, other: Any) -> Any:
        return np.true_divide(self, _as_quantity(other))

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        is_whole = all(
            each is ... or (type(each) is slice and each == slice(None)) for each in keys
        )
        return self.with_values(self.values[key]) if is_whole else self.values[key]

    @property
    def T(self) -> Any:
        return self.values.T

    def __deepcopy__(self, memo: Any) -> "SkyMap":
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        unit = self.unit if self.unit is None or is_known(self.unit) else str(self.unit)
        return SkyMap, (self.values, self.geometry, self._gaps, unit, self.energies)

    def __repr__(self) -> str:
        if self.geometry is None:
            return repr(self.values)
        words = [
            self.geometry.origin and repr(self.geometry.origin),
            self.geometry.describe(),
            self.frame,
            None if self.unit is None else str(self.unit),
            self.energies and "{:.4g} to {:.4g} GeV".format(*self.energies),
        ]
        return f"SkyMap({', '.join(filter(None, words))})"

    def __str__(self) -> str:
        return str(self.values)


def _method(name: str, keeps_place: bool) -> Callable[..., Any]:
    def method(self: SkyMap, *given: Any, **options: Any) -> Any:
        result = getattr(self.values, name)(*_plain(given), **_plain(options))
        return _placed(result, self) if keeps_place else result

    return method


# A reshape keeps the place only if it keeps the shape.
for _name in (
    "copy",
    "__copy__",
    "astype",
    "clip",
    "round",
    "reshape",
    "ravel",
    "flatten",
    "squeeze",
):
    setattr(SkyMap, _name, _method(_name, True))
for _name in ("transpose", "swapaxes", "take", "repeat", "compress", "cumsum", "argsort", "dot"):
    setattr(SkyMap, _name, _method(_name, False))


def place_of(values: Any) -> Geometry | None:
    return values.geometry if isinstance(values, SkyMap) else None


def _plain(given: Any) -> Any:
    if type(given) in (list, tuple):
        return type(given)(map(_plain, given))
    if type(given) is dict:
        return {key: _plain(value) for key, value in given.items()}
    return given.values if isinstance(given, SkyMap) else given


def _as_quantity(other: Any) -> Any:
    """A bare unit, as one of it."""
    return 1 * other if hasattr(other, "is_equivalent") else other


def _first(items: Sequence[Any]) -> Any:
    return next((item for item in items if item is not None), None)


def _aligned(operands: Sequence[Any]) -> tuple[SkyMap, Flags | None, list[Any]]:
    """A map with all that the operands say of their place, their gaps, and each in its order."""
    maps = [each for each in operands if isinstance(each, SkyMap)]
    placed = [each for each in maps if each.geometry is not None]
    first = (placed or maps or [SkyMap(0, None)])[0]
    for other in placed[1:]:
        check_same_pixels(other.geometry, first.geometry, "one map", "the other")
        first = first.with_values(first.values, geometry=first.geometry.joined(other.geometry))
    bands = {each.energies for each in maps} - {None}
    first = first.with_values(first.values, energies=bands.pop() if len(bands) == 1 else None)
    add_doubts(first, doubts_of(*maps))
    gaps, arrays = None, []
    for each in operands:
        if not isinstance(each, SkyMap):
            arrays.append(each if unit_of(each) is None else np.asarray(each))
            continue
        arrays.append(reordered(each.values, each.geometry, first.geometry))
        if each._gaps is not None and each.shape == first.shape:  # noqa: SLF001
            own = reordered(each.gaps, each.geometry, first.geometry)
            gaps = own if gaps is None else gaps | own
    return first, gaps, arrays


def _in_one_unit(arrays: list[Any], units: list[Any]) -> list[Any]:
    wanted = _first(units)
    return [
        array if unit is None or unit == wanted else array * factor_of(unit, wanted, "one map")
        for array, unit in zip(arrays, units, strict=True)
    ]


def _result_unit(ufunc: Any, units: list[Any], arrays: list[Any]) -> Any:
    if ufunc in _SAME_UNIT:
        return _first(units)
    powers: Any
    if ufunc is np.power and np.ndim(arrays[1]) == 0:
        powers = [float(arrays[1]), 0]
    else:
        powers = {np.multiply: [1, 1], np.true_divide: [1, -1]}.get(ufunc, [_POWERS.get(ufunc, 0)])
    stated = [(unit, p) for unit, p in zip(units, powers, strict=False) if unit is not None and p]
    if len(stated) == 1 and stated[0][1] == 1:
        return stated[0][0]
    if not stated or not all(is_known(unit) for unit, _ in stated):
        return None
    first, *others = (unit**power for unit, power in stated)
    return first * others[0] if others else first


def _placed(result: Any, like: SkyMap, **changes: Any) -> Any:
    is_map = type(result) is np.ndarray and result.shape == like.shape and result.ndim > 0
    return like.with_values(result, **changes) if is_map else result
