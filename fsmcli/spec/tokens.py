"""The tokens of an expression, and the messages for a token that is out of place."""

import re
from itertools import islice

from fsmcli.errors import InputError, Problem
from fsmcli.spec import limits

KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"(?![⁰¹²³⁴-⁹])[^\W\d](?:(?![⁰¹²³⁴-⁹])[\w\u0300-\u036f])*")
"""A letter or underscore, then letters, digits and accents. A superscript digit is a power, and ends the name."""

END = ""
"""The token that follows the last one of the text."""

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TWO_CHARACTER_OPERATOR = r"\*\*|[<>=!]="
_TOKEN = re.compile(rf"{_NUMBER}|{NAME.pattern}|{_TWO_CHARACTER_OPERATOR}|\S")

_DATA_FILE = re.compile(
    r"\w\.(?:csv|tsv|txt|dat|npy|npz|nc|h5|hdf5|mat|xlsx?|ods|json|ya?ml|shp|geojson|tiff?|png|parquet|grib2?)$",
    re.IGNORECASE,
)

_TYPESET_TO_ASCII = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴-⁹]+")
_SUPERSCRIPT_TO_ASCII = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")

_MOST_TOKENS = 2 * limits.EXPRESSION_TERMS
"""In a flat sum, each term brings one operator with it."""

_SHOWN_TOKENS = 4
"""How many tokens a message shows before an unexpected one: enough to find the place."""

_ADVICE = {
    "=": "Write only the right-hand side, or compare with '=='.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(…) for a magnitude.",
    "!": "Write 'not'.",
    "%": "Write mod(a, b), or a fraction in place of a percentage: 0.1 for 10%.",
    "if": "Write where(condition, a, b).",
    "[": "Group with round brackets.",
    "{": "Group with round brackets.",
    ")": "Check that the brackets pair up.",
}
"""The fix for each unexpected token that comes from a known habit."""


def expression_error(cause: str, fix: str = "") -> InputError:
    """An error in an expression. It has no key, which only the caller of `parse` knows."""
    return InputError(Problem(cause, fix))


def too_many_terms() -> InputError:
    cause = f"the expression has more than {limits.EXPRESSION_TERMS:,} terms"
    return expression_error(cause, "Name its repeated parts in model.define.")


def is_number(token: str) -> bool:
    first_digit = token.removeprefix(".")[:1]
    return "0" <= first_digit <= "9"


def is_name(token: str) -> bool:
    return token not in KEYWORDS and NAME.fullmatch(token) is not None


def looks_like_file(text: str) -> bool:
    return _DATA_FILE.search(text) is not None


def _with_ascii_operators(text: str) -> str:
    """The text with typeset operators and powers spelled out: `−x²` becomes `-x^(2)`."""
    text = text.translate(_TYPESET_TO_ASCII)
    return _SUPERSCRIPT.sub(lambda power: f"^({power[0].translate(_SUPERSCRIPT_TO_ASCII)})", text)


class TokenStream:
    """The tokens of one expression, taken from left to right."""

    def __init__(self, text: str) -> None:
        matches = _TOKEN.finditer(_with_ascii_operators(text))
        self._tokens = [match[0] for match in islice(matches, _MOST_TOKENS)]
        if len(self._tokens) == _MOST_TOKENS:
            raise too_many_terms()
        self._tokens.append(END)
        self._text = text
        self._position = 0
        self.next = self._tokens[0]
        """The first token that has not been taken."""

    def take(self) -> str:
        """Move past the next token, which must not be `END`, and return it."""
        token = self.next
        self._position += 1
        self.next = self._tokens[self._position]
        return token

    def accept(self, token: str) -> bool:
        """Move past the next token if it is `token`, and say whether it was."""
        if self.next != token:
            return False
        self.take()
        return True

    def expect(self, token: str) -> None:
        """Require that a closing bracket, or `END`, comes next. A bracket is taken."""
        if self.next == token:
            if token != END:
                self.take()
            return
        if self.next == END:
            raise expression_error(f"a closing '{token}' is missing", _ADVICE[")"])
        starts_operand = self.next == "(" or is_number(self.next) or is_name(self.next)
        if starts_operand and self.next not in _ADVICE:
            previous = self._tokens[self._position - 1]
            cause = f"an operator is missing between '{previous}' and '{self.next}'"
            if is_number(previous) and is_number(self.next):
                raise expression_error(cause, "Write one number with no spaces, and with at most one point.")
            raise expression_error(cause, f"For a product, write '{previous} * {self.next}'.")
        raise self.unexpected()

    def unexpected(self) -> InputError:
        """The error for a next token that cannot stand where it does."""
        first_shown = max(self._position - _SHOWN_TOKENS, 0)
        preceding = " ".join(self._tokens[first_shown : self._position])
        if self.next == END:
            cause = "the expression is empty"
            if preceding:
                cause = f"the expression ends after '{preceding}'"
            return expression_error(cause, "Add a number or a name.")
        position = f"after '{preceding}'" if preceding else "at the start"
        return expression_error(f"unexpected {self.next!r} {position}", self._advice())

    def _advice(self) -> str:
        """The fix for an unexpected next token. A point or a comma is known by the tokens around it."""
        previous = self._tokens[self._position - 1]
        following = self._tokens[self._position + 1]
        if self.next == "," and previous.isdigit() and is_number(following):
            return "Write decimals with a point, as in 0.5."
        if self.next == "." and following in ("*", "/", "^"):
            return f"Write '{following}' without the point: every operator acts on each entry."
        if self.next in (".", ":", "\\") and looks_like_file(self._text):
            return "An expression cannot name a file. Where a key takes one, write {file: NAME}."
        if self.next == "." and is_name(previous) and is_name(following):
            if self._tokens[self._position + 2] == "(":
                return "Call functions by their bare names: exp(x), not np.exp(x)."
            return f"A name has no point in it. Write '{following}' alone, if that is meant."
        return _ADVICE.get(self.next, "Use numbers, names, functions and + - * / ^ < > ==.")
