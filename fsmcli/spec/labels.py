"""The labels of conditions, spelled in one way whether they come from a spec, a table or an array."""

import re
import unicodedata
from collections.abc import Callable, Container

from fsmcli.spec.tokens import NAME

LABEL_COLUMN = "condition"
"""Our name for the column of labels, which is also its header unless `data.columns` gives another."""

_WHOLE_NUMBER_WITH_POINT = re.compile(r"(?P<whole>-?(?:0|[1-9][0-9]*))\.0*")
_LARGEST_EXACT_INTEGER = 2**53
_NAME_WITH_LABEL = re.compile(rf"(?P<name>{NAME.pattern})(?:\s*\[(?P<label>[^\]]*)\])?")


def condition_label(label: str | float) -> str:
    """Return the text by which a condition is known.

    A whole number loses its decimal point, since programs write the same subject as `1` or as `1.0`. Other text is
    not read as a number, so `01`, `1e3` and `1.10` stay as they are, and differ from `1`, `1000` and `1.1`.
    """
    if isinstance(label, float) and label.is_integer() and abs(label) <= _LARGEST_EXACT_INTEGER:
        return str(int(label))
    visible = "".join(character for character in str(label) if unicodedata.category(character) != "Cf")
    text = " ".join(unicodedata.normalize("NFC", visible).split())
    if number := _WHOLE_NUMBER_WITH_POINT.fullmatch(text):
        return number["whole"]
    return text


def replace_labelled(text: str, names: Container[str], replacement: Callable[[str, str], str]) -> str:
    """Rewrite each `name[label]` in an expression, where it is one of `names`, as `replacement(name, label)`."""

    def rewritten(match: re.Match[str]) -> str:
        if match["label"] is None or match["name"] not in names:
            return match[0]
        return replacement(match["name"], condition_label(match["label"]))

    return _NAME_WITH_LABEL.sub(rewritten, text)
