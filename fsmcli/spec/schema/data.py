"""The sections that point to users' files: `data`, `model.inputs`, matrices and initial fields."""

from datetime import datetime
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fsmcli.spec.schema.base import Count, FilePath, Section

# fmt: off
TimeUnit = Literal[
    "ms", "millisecond", "milliseconds", "s", "second", "seconds", "min", "minute", "minutes",
    "h", "hour", "hours", "d", "day", "days", "week", "weeks", "year", "years",
]
# fmt: on


class TableFile(Section):
    """A file and how to read it. A bare path is read as `{file: path}`."""

    file: FilePath = Field(description="The file, relative to the spec that names it.")
    sheet: str | Count | None = Field(
        None, description="The sheet of a workbook: a name, or a number from 1."
    )
    encoding: str | None = Field(None, description="The encoding of a text file, such as cp1251.")
    delimiter: Literal[",", ";", "|", "\t", " ", "tab", "whitespace"] | None = Field(
        None, description="What separates the cells of a text file. Detected by default."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark; the other of the two may then group thousands."
    )
    header: Count | None = Field(None, description="The line that holds the column names. Found by default.")
    skip: int = Field(0, ge=0, description="How many lines to pass over at the top of the file.")
    names: tuple[str, ...] = Field((), description="The column names, in order, of a file with no header.")

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_header(self) -> Self:
        if self.header and (self.names or self.skip):
            raise ValueError("`header` cannot be given together with `names` or `skip`")
        return self


class TimedFile(TableFile):
    """A file of values over time."""

    missing: tuple[float | str, ...] = Field(
        (), description="More markers of a missing value, such as -999, beside an empty cell and NA."
    )
    origin: str | None = Field(None, description="The date at which t = 0: 2020-03-01, or 2020-03-01 08:00.")
    unit: TimeUnit | None = Field(None, description="The model's unit of time, to which dates are converted.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 03/04/2020."
    )

    @field_validator("missing", mode="before")
    @classmethod
    def _one_marker(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str | int | float) else given

    @field_validator("origin")
    @classmethod
    def _iso_date(cls, origin: str | None) -> str | None:
        if origin is not None:
            try:
                datetime.fromisoformat(origin)
            except ValueError:
                raise ValueError("must be a date such as 2020-03-01 or 2020-03-01 08:00") from None
        return origin

    @model_validator(mode="after")
    def _dates_are_complete(self) -> Self:
        if self.origin and not self.unit:
            raise ValueError("`origin` needs `unit`, the model's unit of time, such as days")
        if self.date_order and not self.origin:
            raise ValueError("`date_order` needs `origin`, the date at which t = 0")
        return self


class Series(TimedFile):
    """A forcing series. A bare path is read as `{file: path}`."""

    time: str | None = Field(None, description="The header of the time column; `time` or `t` by default.")
    value: str | None = Field(
        None,
        description="The header of the value column; by default the input's name, or the only other one.",
    )
    interpolation: Literal["linear", "previous"] = Field(
        "linear", description="Between two rows: a straight line, or the earlier value held."
    )


class Data(TimedFile):
    """Measurements. A bare path is read as `{file: path}`."""

    columns: dict[str, str] = Field({}, description="The file's name for each of ours: {time: Day, C: conc}.")
    conditions: tuple[str, ...] = Field((), description="Known parameters that a column sets row by row.")
    ignore: tuple[str, ...] = Field(
        (), description="Columns, or observables of a long table, to leave out without a warning."
    )
    times: tuple[float, ...] = Field(
        (), description="The time of each slice of a .npy or HDF5 array that holds no times."
    )
