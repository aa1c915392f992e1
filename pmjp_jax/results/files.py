"""Results on disk, as netCDF, and the safe writing of any output."""

import io
import os
import re
import secrets
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from ..errors import PmjpError, require_path, warn
from .adapter import InferenceData, from_groups, groups_of
from .contents import FORMAT, FORMAT_ATTRIBUTE
from .seal import is_broken, sealed

_EXTENSIONS = {
    "netCDF (HDF5)": ".nc .nc4 .h5 .hdf5 .hdf .netcdf",
    "CSV": ".csv .txt .dat",
    "HTML": ".html .htm",
    "": ".tsv .xlsx .xls .ods .json .parquet .feather .pdf .png .svg .md .docx .gz .zip .npz .npy .pkl .rds .mat .toml",
}
_STREAM = re.compile(r"/dev/(stdout|stderr)|/(?:dev|proc/(?:self|\d+))/fd/(\d+)")
_MOST_LINKS = 40
# A block of zeros has a valid Fletcher checksum, but does not unpack.
_CHECKED = {"fletcher32": True, "zlib": True, "complevel": 1}


def descriptor_of(path: str | PathLike[str]) -> int | None:
    """The open file behind a path such as /dev/stdout. It may lead to a log, which must not be replaced."""
    name = os.path.abspath(os.path.expanduser(require_path("path", path)))
    for _ in range(_MOST_LINKS):
        if stream := _STREAM.fullmatch(name):
            return int(stream[2]) if stream[2] else 1 if stream[1] == "stdout" else 2
        if not os.path.islink(name):
            break
        name = os.path.normpath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def _cannot_write(path: str | PathLike[str], cause: object) -> PmjpError:
    return PmjpError(f"Cannot write {os.fspath(path)}: {cause}. Choose another path.")


def _reserve_beside(path: str | PathLike[str]) -> tuple[Path, Path]:
    """The real target, and a new empty file in its folder, from where a rename is atomic."""
    try:
        given = Path(path).expanduser()
        target = Path(os.path.realpath(given))
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise _cannot_write(path, "it names a folder, not a file")
        if given.exists() and not target.is_file():
            raise _cannot_write(path, "it is not an ordinary file")
        if not target.parent.is_dir():
            raise _cannot_write(path, f"there is no folder {given.parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise _cannot_write(path, "it is read-only")
        temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from None
    return target, temporary


def check_writable(path: str | PathLike[str]) -> None:
    """Raise now the error that a later write would meet. Any file already there is left as it is."""
    if descriptor_of(path) is None:
        _reserve_beside(path)[1].unlink()


@contextmanager
def replacing(path: str | PathLike[str], kind: str) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` only once it is complete. A stream is appended to."""
    descriptor, suffix = descriptor_of(path), Path(path).suffix.lower()
    with _swapping(path) if descriptor is None else _appending(path, descriptor) as temporary:
        yield temporary
    if any(suffix in others.split() for name, others in _EXTENSIONS.items() if name != kind):
        warn(f"{os.fspath(path)} is written as {kind}, whatever its name says. Call it {_EXTENSIONS[kind].split()[0]}.")


@contextmanager
def _appending(path: str | PathLike[str], descriptor: int) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="pmjp-") as folder:
            yield Path(folder, "output")
            sys.stdout.flush()
            with open(Path(folder, "output"), "rb") as source, open(descriptor, "wb", closefd=False) as stream:
                shutil.copyfileobj(source, stream)
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from None


@contextmanager
def _swapping(path: str | PathLike[str]) -> Iterator[Path]:
    target, temporary = _reserve_beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from None
    finally:
        temporary.unlink(missing_ok=True)


def save_result(idata: InferenceData, path: str | PathLike[str]) -> None:
    """Write the result `idata` to `path`, as netCDF. If that fails, a file already there is unharmed."""
    groups = groups_of(idata)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(idata.attrs)), **groups})
    encoding = {
        f"/{name}": {
            key: dict(_CHECKED) for key, x in group.variables.items() if x.ndim and x.size and x.dtype.kind in "biuf"
        }
        for name, group in groups.items()
    }
    # Built in memory, because HDF5 does not survive a full disk gracefully.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path, "netCDF (HDF5)") as temporary:
        temporary.write_bytes(sealed(content.getvalue()))


def load_result(path: str | PathLike[str]) -> InferenceData:
    """Read the result at `path` into memory, whichever line of ArviZ wrote it."""
    name, file = require_path("path", path), Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            if is_broken(stream):
                raise PmjpError(f"{name} is damaged: it does not match its checksum. Copy it again, or sample again.")
    except OSError as error:
        raise PmjpError(f"Cannot read {name}: {error.strerror}.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
                groups, attrs = groups_of(tree.load()), {str(key): value for key, value in tree.attrs.items()}
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, AttributeError):
        raise PmjpError(f"{name} is not a netCDF result, or it is damaged. Write one with 'pmjp sample -o'.") from None
    version = next(
        (groups[name].attrs.get(FORMAT_ATTRIBUTE) for name in ("posterior", "prior") if name in groups), None
    )
    if not isinstance(version, int | np.integer):
        raise PmjpError(f"{name} is a netCDF file, but not a result of pmjp_jax. Open it with ArviZ or xarray.")
    if version > FORMAT:
        raise PmjpError(f"{name} has result format {version}, and this release reads up to {FORMAT}. Upgrade pmjp_jax.")
    return from_groups({group: dataset.drop_encoding() for group, dataset in groups.items()}, attrs)
