"""The sections that point to users' tables: `data` and `model.inputs`."""

from typing import Literal

from fsmcli.spec.schema.base import FilePath, Section


class Series(Section):
    """A forcing series. A bare path is read as `{file: path}`."""

    file: FilePath
    interpolation: Literal["linear", "previous"] = "linear"


class Data(Section):
    """Measurements. A bare path is read as `{file: path}`."""

    file: FilePath
    columns: dict[str, str] = {}
    conditions: tuple[str, ...] = ()
