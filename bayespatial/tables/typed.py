"""Formats that record the type of each column: Stata, SPSS, R, Parquet and geographic files."""

import re
import zipfile
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.checks import warn_of_idle
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.tables import r
from bayespatial.tables.cells import tidied
from bayespatial.tables.decode import beginning, unpacked
from bayespatial.tables.kinds import plain
from bayespatial.tables.layout import clean_name

# How a file of each kind starts. GDAL picks its driver by content, so the content is checked.
_GEOGRAPHIC = {
    ".gpkg": (b"SQLite format 3",),
    ".shp": (b"\x00\x00\x27\x0a",),
    ".dbf": (b"\x03", b"\x04", b"\x30", b"\x83"),
    ".geojson": (b"{",),
    ".zip": (b"PK",),
}
_SUFFIXES = {".dta", ".sav", ".parquet", ".pq", ".geoparquet", *_GEOGRAPHIC}


def typed_kind(file: Path) -> str | None:
    """The usual suffix of the format that a file's content shows, or None for cells of text."""
    start, named = beginning(file), file.suffix.lower()
    marks = {".dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", ".parquet": rb"PAR1"}
    marks |= {".gpkg": rb"SQLite format 3", ".geojson": rb'(?s)\W*\{.*"FeatureCollection"'}
    marks |= {".sav": rb"\$FL[23]@"}
    if re.match(r.MARK, unpacked(file, 64) or start):
        return ".rds"
    if found := [kind for kind, mark in marks.items() if re.match(mark, start)]:
        return found[0]
    if start.startswith(b"PK"):
        with (
            suppress(zipfile.BadZipFile, NotImplementedError, ValueError),
            zipfile.ZipFile(file) as archive,
        ):
            if any(name.lower().endswith(".shp") for name in archive.namelist()):
                return ".zip"
            return None if "xl/workbook.xml" in archive.namelist() or named != ".zip" else named
    is_text = b"\0" not in start and start.count(b"\n") > 1 and not re.match(rb"\s*[{<]", start)
    return named if named in _SUFFIXES and not is_text else None


def read_typed(
    file: Path,
    kind: str,
    layer: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    if kind not in _GEOGRAPHIC:
        is_idle = encoding is not None and kind not in (".sav", ".rds")
        warn_of_idle(f"on {file.name}", layer=layer is not None, encoding=is_idle)
    try:
        if kind == ".dta":
            frame = _stata(file)
        elif kind == ".sav":
            frame = _spss(file, encoding)
        elif kind == ".rds":
            frame = _with_integers(r.r_table(file, encoding, sheet))
        elif kind in _GEOGRAPHIC:
            frame = _geographic(file, kind, layer, encoding)
        else:
            frame = _parquet(file)
    except BayespatialError:
        raise
    except Exception as error:  # each library has its own kinds
        raise BayespatialError(
            f"{file.name} cannot be read as a {kind} file. It may be cut short, or in another "
            f"format. ({type(error).__name__}: {error})"
        ) from error
    frame.columns = [clean_name(name) if isinstance(name, str) else name for name in frame.columns]
    for j in range(frame.shape[1]):
        frame.isetitem(j, _widened(frame.iloc[:, j]))
    return frame


def _widened(column: pd.Series) -> pd.Series:
    """Full-width numbers, since the square of an int8 overflows, and trimmed text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        narrow = column.dtype.itemsize < 8
        return column.astype(float if column.dtype.kind == "f" else np.int64) if narrow else column
    if pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind in "iuf":
        whole = column.dtype.kind != "f" and not column.hasnans
        return column.astype(np.int64 if whole else float)
    if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
        present = column.dropna()
        if len(present) and isinstance(present.iloc[0], Decimal):
            return plain(column)
        if len(present) and pd.api.types.infer_dtype(present) == "string":
            trimmed = tidied(column)
            return trimmed.mask(trimmed == "")
    return column


def _stata(file: Path) -> pd.DataFrame:
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, tables = reader.read(), reader.value_labels()
        # pandas offers no public map from columns to their tables of labels.
        table_names = getattr(reader, "_lbllist", frame.columns)
    labels = {name: tables.get(table, {}) for name, table in zip(frame.columns, table_names)}
    return _labelled(frame, labels, file)


def _spss(file: Path, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    frame: pd.DataFrame
    frame, about = pyreadstat.read_sav(str(file), encoding=encoding, dates_as_pandas_datetime=True)
    tables = {n: t for n, t in about.variable_value_labels.items() if frame[n].dtype.kind == "f"}
    return _with_integers(_labelled(frame, tables, file))


def _with_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """SPSS and R store ids and years as real numbers."""
    for name, values in frame.select_dtypes(float).items():
        if ((values.abs() < 2**53) & (values == values.round())).all():
            frame[name] = values.astype(np.int64)
    return frame


def _labelled(frame: pd.DataFrame, tables: dict[str, dict[Any, str]], file: Path) -> pd.DataFrame:
    for name, labels in tables.items():
        present = sorted(frame[name].dropna().unique()) if labels else []
        labelled = [code for code in present if code in labels]
        if labelled and len({labels[code] for code in labelled}) == len(present):
            levels = [labels[code] for code in present]
            frame[name] = pd.Categorical(frame[name].map(labels), categories=levels)
        elif labelled:  # a quantity with a few special codes is no category
            shown = listing(f"{code:g} = {labels[code]!r}" for code in labelled)
            warn(
                f"{file.name}: the labels of {name!r} ({shown}) do not name each of its values, "
                "so it was kept as numbers. Check whether those codes mark gaps."
            )
    return frame


def _parquet(file: Path) -> pd.DataFrame:
    import pyarrow.parquet

    if b"geo" in (pyarrow.parquet.read_schema(file).metadata or {}):
        import geopandas

        return geopandas.read_parquet(file)
    return pd.read_parquet(file)


def _geographic(file: Path, kind: str, layer: str | None, encoding: str | None) -> pd.DataFrame:
    import geopandas

    with file.open("rb") as stream:
        if not stream.read(64).lstrip(b"\xef\xbb\xbf \r\n").startswith(_GEOGRAPHIC[kind]):
            raise ValueError("it does not start as one does")
    source = str(file.resolve())
    if kind == ".zip":
        with zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if name.lower().endswith(".shp")]
        members = [name for name in members if not name.startswith("__MACOSX")]
        members = [name for name in members if layer in (None, Path(name).stem)]
        if len(members) != 1:
            raise BayespatialError(
                f"{file.name} must hold one shapefile, and it holds {len(members)}. Unpack it, "
                "and name the file to read."
            )
        source = f"/vsizip/{{{source}}}/{members[0]}"
    if kind == ".shp":
        for part in (".shx", ".dbf"):
            if not any(file.with_suffix(s).exists() for s in (part, part.upper())):
                raise BayespatialError(
                    f"A shapefile is several files, and {file.with_suffix(part).name} is missing. "
                    f"Put it beside {file.name}."
                )
    layers = [name for name in geopandas.list_layers(source)["name"] if name != "layer_styles"]
    if layer not in layers and (layer is not None or len(layers) != 1):
        raise BayespatialError(
            f"{file.name} has the layers {listing(map(repr, layers))}. Pass layer= to choose one."
        )
    return geopandas.read_file(source, layer=layer or layers[0], encoding=encoding)
