"""Stata, SPSS and SAS files. Their dates are left as numbers, beside the format that explains them."""

from __future__ import annotations

from contextlib import nullcontext
from pathlib import Path

from ham_env.checks import require
from ham_env.panel.reading import stored_dates
from ham_env.panel.reading.columns import Wanted
from ham_env.panel.reading.frames import from_frame, with_metadata
from ham_env.panel.reading.table import MAX_BYTES, MAX_ROWS, Table, check_bytes, check_rows


def read_stata(path: Path, wanted: Wanted, name: str, _: str | None) -> Table:
    """With pandas, which reads this format many times faster than pyreadstat."""
    pd = require("pandas", "pandas")
    with pd.read_stata(path, iterator=True) as reader:
        header = list(reader.variable_labels())
        found = wanted.find(header, name)
        # pandas has no public way to ask for the number of rows, or for a column's format and labels.
        check_rows(name, reader._nobs * found.periods)
        dates = dict(zip(header, map(stored_dates.stata_storage, reader._fmtlist), strict=True))
        sets = reader.value_labels()
        labels = {
            column: sets[key] for column, key in zip(header, reader._lbllist, strict=True) if key in sets
        }
    options = {"convert_categoricals": False, "convert_dates": False, "chunksize": 50_000}
    # pandas 3 would give each row its own copy of a long text that rows share.
    shared = pd.option_context("future.infer_string", False) if pd.__version__[0] == "3" else nullcontext()
    with shared, pd.read_stata(path, columns=found.among(header), **options) as reader:
        parts = list(reader)
        if not parts:
            raise ValueError(f"{name} has no rows")
        table = from_frame(pd.concat(parts, ignore_index=True), wanted, name)
    return with_metadata(table, labels, dates, stored_dates.STATA_EPOCH)


def read_spss_or_sas(suffix: str, path: Path, wanted: Wanted, name: str, encoding: str | None) -> Table:
    """Values that the file itself defines as missing come back empty."""
    read = getattr(require("pyreadstat", "surveys"), f"read_{suffix}")
    options: dict[str, object] = {"encoding": encoding} if encoding and suffix != "por" else {}
    about = read(str(path), metadataonly=True, **options)[1]
    found = wanted.find(about.column_names, name)
    columns = found.among(about.column_names)
    options |= {"usecols": columns, "disable_datetime_conversion": True}

    width = sum(about.variable_storage_width.get(column) or 8 for column in columns)
    rows, most = about.number_rows or 0, min(MAX_ROWS // found.periods, MAX_BYTES // width)
    if rows <= 0 and (suffix == "sav" or path.stat().st_size > most):
        # The header does not count the rows. Skipping rows takes no memory, so look for one past the limit.
        rows = (most + 1) * len(read(str(path), row_offset=most, row_limit=1, **options)[0])
    check_rows(name, rows * found.periods)
    check_bytes(name, rows * width)

    frame, about = read(str(path), row_limit=most + 1, **options)
    check_bytes(name, len(frame) * width)
    spss, dates = suffix in ("sav", "por"), {}
    for column, display in about.original_variable_types.items():
        if display and frame[column].dtype.kind in "iuf":
            numbers = frame[column].to_numpy()
            dates[column] = (
                stored_dates.spss_storage(display) if spss else stored_dates.sas_storage(display, numbers)
            )
    epoch = stored_dates.SPSS_EPOCH if spss else stored_dates.SAS_EPOCH
    return with_metadata(from_frame(frame, wanted, name), about.variable_value_labels, dates, epoch)
