"""From the bytes of an SBML file, which are not trusted, to a document of libSBML that holds one flat model."""

import re
from collections import defaultdict
from typing import Any
from xml.parsers import expat

import libsbml

from fsmcli.data.encoding import decode
from fsmcli.data.source import MAX_REPORTED, Source
from fsmcli.errors import InputError, Problem
from fsmcli.importing import limits
from fsmcli.importing.place import Place

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([\w.-]{1,40})["']""")
_OUR_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/")
_HARMLESS_ERRORS = (
    *range(10401, 10405),  # In annotations.
    *range(10801, 10806),  # In notes.
    libsbml.DisallowedMathTypeAttributeUse,
    libsbml.DisallowedMathMLEncodingUse,
    libsbml.EmptyListElement,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListInKineticLaw,
    libsbml.InvalidMetaidSyntax,
    libsbml.InvalidSBOTermSyntax,
    libsbml.InvalidUnitIdSyntax,
)
"""libSBML's codes for faults that leave the mathematics whole. Published models have them."""
_WITHOUT_MATHEMATICS = ("notes", "annotation")
_MOST_DETAIL = 300
"""The characters that are shown of one message of libSBML."""


def read_document(content: bytes, file: str) -> Any:
    """The document, with its submodels written out. libSBML sees only text that has passed `_Screen`."""
    text = _as_text(content, file)
    screen = _Screen(file)
    screen.read(text)
    document = libsbml.readSBMLFromString(text)
    _raise_errors(document, file)
    if document.getModel() is None:
        raise Place(file).error("the file holds no model", "Export the model again.")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise Place(file).error("this model of SBML level 1 cannot be converted", "Save it as level 2 or 3.")
    if screen.has_submodels:
        _flatten(document, file)
    return document


def _as_text(content: bytes, file: str) -> str:
    """The file as Unicode, under a declaration that says so, with every line where it was."""
    encoding = None
    if declared := _DECLARED_ENCODING.match(content):
        encoding = declared[1].decode()
    try:
        text = decode(Source(file, ""), content, encoding).text
    except InputError as error:
        place = Place(file, error.problems[0].line)
        raise place.error("the file is not text in the encoding that it declares", "Save it as UTF-8.") from None
    if declaration := _DECLARATION.match(text):
        text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
    return _OUR_DECLARATION + text


class _Screen:
    """A first pass over the XML. It refuses entities, links to other files, unknown packages and excessive sizes."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._open: list[str] = []
        self._children: list[int] = [0]
        self._chains: list[int] = [0]
        """For each open element, the longest chain of operands in any of its children."""
        self._element_count = 0
        self._model: str | None = None
        """The definition that is being read, or None in the main model."""
        self._sizes: dict[str | None, int] = defaultdict(int)
        self._submodels: dict[str | None, list[str]] = defaultdict(list)

    @property
    def has_submodels(self) -> bool:
        return bool(self._submodels.get(None))

    def read(self, text: str) -> None:
        try:
            self._parser.Parse(text.encode(errors="replace"), True)
        except expat.ExpatError as error:
            cause = f"this is not valid XML ({expat.ErrorString(error.code)})"
            raise Place(self._file, error.lineno).error(cause, "Correct it, or export the model again.") from None
        self._limit_flat_size()

    def _error(self, cause: str, fix: str) -> InputError:
        return Place(self._file, self._parser.CurrentLineNumber).error(cause, fix)

    def _limit(self, count: int, limit: int, things: str) -> None:
        if count > limit:
            raise self._error(f"the file has more than {limit:,} {things}, which is the limit", "Simplify the model.")

    def _refuse_doctype(self, *_: object) -> None:
        cause = "the file has a DOCTYPE, whose entities could read other files or grow without end"
        raise self._error(cause, "Remove it: SBML needs none.")

    def _start(self, qualified_name: str, attributes: dict[str, str]) -> None:
        name = qualified_name.rpartition(" ")[2]
        if not self._open:
            self._check_root(name, attributes)
        self._element_count += 1
        self._limit(self._element_count, limits.XML_ELEMENTS, "elements")
        self._limit(len(self._open), limits.XML_DEPTH, "levels of nested elements")
        self._note_composition(name, attributes)
        self._open.append(name)
        self._children[-1] += 1
        self._children.append(0)
        self._chains.append(0)

    def _end(self, _: str) -> None:
        name = self._open.pop()
        operands = self._children.pop()
        chain = self._chains.pop()
        if name in ("apply", "piecewise", "lambda"):
            chain += operands
            self._limit(chain, limits.OPERAND_CHAIN, "operands in one chain of operations")
        self._chains[-1] = max(self._chains[-1], chain)

    def _check_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self._error(f"this XML is not SBML: it starts with <{name[:40]}>", "Export the model as SBML.")
        for attribute, value in attributes.items():
            package = _PACKAGE.search(attribute)
            is_required = attribute.endswith(" required") and value.strip() in ("true", "1")
            if package and is_required and package[1] != "comp":
                cause = f"the model needs the SBML package '{package[1]}', which cannot be translated"
                raise self._error(cause, "Export it as core SBML.")

    def _note_composition(self, name: str, attributes: dict[str, str]) -> None:
        plain = {attribute.rpartition(" ")[2]: value for attribute, value in attributes.items()}
        if name == "externalModelDefinition":
            cause = "an externalModelDefinition names another file or a URL, and fsm follows no such link"
            raise self._error(cause, "Export the model as one flat file.")
        if name == "model" and len(self._open) == 1:
            self._model = None
        elif name == "modelDefinition" and len(self._open) == 2:
            self._model = plain.get("id", "")
        elif name == "submodel" and set(self._open).isdisjoint(_WITHOUT_MATHEMATICS):
            self._submodels[self._model].append(plain.get("modelRef", ""))
        self._sizes[self._model] += 1

    def _limit_flat_size(self) -> None:
        """Count the instances of the submodels, a level at a time."""
        instances: dict[str | None, int] = {None: 1}
        size = 0
        for _ in range(limits.SUBMODEL_DEPTH):
            size += sum(count * self._sizes[model] for model, count in instances.items())
            self._limit(size, limits.XML_ELEMENTS, "elements once its submodels are written out")
            inner: dict[str | None, int] = defaultdict(int)
            for model, count in instances.items():
                for submodel in self._submodels[model]:
                    inner[submodel] += count
            if not inner:
                return
            instances = inner
        cause = f"the submodels are nested more than {limits.SUBMODEL_DEPTH} deep, or contain each other"
        raise Place(self._file).error(cause, "Export the model as one flat file.")


def _raise_errors(document: Any, file: str) -> None:
    """libSBML leaves out what it cannot read, so no other errors than the harmless ones can be passed over."""
    problems = []
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS_ERRORS:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()[:_MOST_DETAIL]
            cause = f"this is not valid SBML ({error.getShortMessage()})"
            problems.append(Problem(cause, detail, file=file, line=error.getLine() or None))
        if len(problems) == MAX_REPORTED:
            break
    if problems:
        raise InputError(*problems)


def _flatten(document: Any, file: str) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_errors(document, file)
        raise Place(file).error("the submodels cannot be written out", "Export the model as one flat file.")
