"""What every section of a spec shares."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Expression = str
"""The text of an expression. A YAML number is accepted and becomes its text."""

FilePath = str
"""A key of `Document.files`."""

Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]


class Section(BaseModel):
    """A frozen mapping in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class ArrayFile(Section):
    """An array kept in a table, a .npy file, or an HDF5 or NetCDF-4 file."""

    file: FilePath
    variable: str | None = None


Matrix = tuple[tuple[float, ...], ...] | ArrayFile
"""Rows written inline, or a file. A bare path is read as `{file: path}`."""
