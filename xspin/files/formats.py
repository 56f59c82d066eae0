"""Tell the formats apart, and name the extra that one needs."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

_SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".cdf"),
    "zarr": (".zarr",),
    "geotiff": (".tif", ".tiff"),
}
_SIGNATURES = {
    "netcdf": (b"CDF", b"\x89HDF"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_PACKAGES = {"zarr": "zarr", "geotiff": "rioxarray", "distributed": "distributed"}


def require(extra: str) -> None:
    """Refuse to go on if the package that an optional extra holds is missing."""
    package = _PACKAGES.get(extra)
    if package and not find_spec(package):
        raise ModuleNotFoundError(
            f"this needs {package}, which the extra xarray-spin[{extra}] holds; "
            f"install it with: pip install {package}"
        )


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store, in format 3 or 2."""
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def format_of(path: Path) -> str:
    """The format of an existing file, by its content."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    found = ["zarr"] if is_zarr(path) else []
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(4)
        found = [kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)]
    if not found:
        raise ValueError(f"{path} is not NetCDF, Zarr or GeoTIFF; convert it to one")
    require(found[0])
    return found[0]


def format_for(path: Path) -> str:
    """The format of a new file, by its suffix."""
    for kind, suffixes in _SUFFIXES.items():
        if path.suffix.lower() in suffixes:
            require(kind)
            return kind
    raise ValueError(f"{path} has no known suffix; end it in .nc, .zarr or .tif")
