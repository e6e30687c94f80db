"""Short ways to write SBML models and PEtab problems in a test, and to run what is imported from them."""

import json
import re

import libsbml
import numpy as np
from models import linearized

from fsmcli.importing.translate import import_file
from fsmcli.spec.load import load
from fsmcli.stages.setup import Setup


class Sbml:
    """A model under construction, in the compartment `cell`. Formulas are in libSBML's notation for level 3."""

    def __init__(self, size=1, level=(3, 2), **parameters):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        self.compartment("cell", size)
        for name, value in parameters.items():
            self.parameter(name, value)

    def _math(self, element, formula):
        settings = libsbml.L3ParserSettings()
        settings.setModel(self.model)
        settings.setParseModuloL3v2(True)
        assert element.setMath(libsbml.parseL3FormulaWithSettings(str(formula), settings)) == 0, formula

    def _fill(self, element, **attributes):
        for name, value in attributes.items():
            if value is not None:
                getattr(element, f"set{name[0].upper()}{name[1:]}")(value)
        return element

    def _unfix(self, name):
        if element := self.model.getElementBySId(name):
            element.setConstant(False)

    def compartment(self, name, size):
        self._fill(self.model.createCompartment(), id=name, size=size, constant=True)
        return self

    def parameter(self, id, value, **attributes):
        self._fill(self.model.createParameter(), id=id, value=value, **{"constant": True} | attributes)
        return self

    def species(self, id, initialConcentration=None, **attributes):
        usual = {"compartment": "cell", "hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        self._fill(self.model.createSpecies(), id=id, initialConcentration=initialConcentration, **usual | attributes)
        return self

    def reaction(self, name, changes, law, local=None, fast=False):
        """A change is a signed number, or a text: the id of a product's stoichiometry, or in level 2 its formula."""
        reaction = self._fill(self.model.createReaction(), id=name, reversible=False, fast=fast)
        for species, change in changes.items():
            is_product = isinstance(change, str) or change > 0
            reference = reaction.createProduct() if is_product else reaction.createReactant()
            self._fill(reference, species=species, constant=True)
            if not isinstance(change, str):
                reference.setStoichiometry(abs(change))
            elif self.model.getLevel() == 3:
                reference.setId(change)
            else:
                self._math(reference.createStoichiometryMath(), change)
        if law is not None:
            kinetics = reaction.createKineticLaw()
            self._math(kinetics, law)
            create = kinetics.createLocalParameter if self.model.getLevel() == 3 else kinetics.createParameter
            for key, value in (local or {}).items():
                self._fill(create(), id=key, value=value)
        return self

    def function(self, name, formula):
        self._math(self._fill(self.model.createFunctionDefinition(), id=name), f"lambda({formula})")
        return self

    def initial(self, name, formula):
        self._math(self._fill(self.model.createInitialAssignment(), symbol=name), formula)
        return self

    def _rule(self, rule, name, formula):
        if not self.model.getElementBySId(name):
            self.parameter(name, 0)
        self._unfix(name)
        self._math(self._fill(rule, variable=name), formula)
        return self

    def rule(self, name, formula):
        return self._rule(self.model.createAssignmentRule(), name, formula)

    def rate(self, name, formula):
        return self._rule(self.model.createRateRule(), name, formula)

    def algebraic(self, formula):
        self._math(self.model.createAlgebraicRule(), formula)
        return self

    def event(self, when, changes, initial=True, persistent=True, at_trigger=True, priority=None, delay=None):
        event = self.model.createEvent()
        self._fill(event, id=f"event{self.model.getNumEvents()}", useValuesFromTriggerTime=at_trigger)
        self._math(self._fill(event.createTrigger(), initialValue=initial, persistent=persistent), when)
        if priority is not None:
            self._math(event.createPriority(), priority)
        if delay is not None:
            self._math(event.createDelay(), delay)
        for name, formula in changes.items():
            self._unfix(name)
            self._math(self._fill(event.createEventAssignment(), variable=name), formula)
        return self

    @property
    def text(self):
        return libsbml.writeSBMLToString(self.document)


def import_text(folder, text):
    (folder / "model.xml").write_text(text, "utf-8")
    return import_file(folder / "model.xml", folder / "spec.yaml")


def simulate(folder, sbml, names, times):
    """The values of some names of the imported spec, (time, name)."""
    spec = import_text(folder, sbml.text).spec_path
    observe = json.dumps({f"y{index}": {"expr": name} for index, name in enumerate(names)})
    return linearized(spec, np.array(times, dtype=float), f"observe={observe}")[0]


def write_problem(folder, sbml, version, **tables):
    """Each table is a text, or a list of them, in which a bar after a space stands for a tab."""
    (folder / "model.xml").write_text(sbml.text, "utf-8")
    files = {}
    for kind, texts in tables.items():
        for index, text in enumerate([texts] if isinstance(texts, str) else texts):
            rows = (re.sub(r" \|(?= |$)", "\t", row.strip()).replace("\t ", "\t") for row in text.strip().splitlines())
            (folder / f"{kind}{index}.tsv").write_text("\n".join(rows) + "\n", "utf-8")
            files.setdefault(f"{kind}_files", []).append(f"{kind}{index}.tsv")
    if version == 1:
        problem = {"parameter_file": files.pop("parameter_files"), "problems": [files | {"sbml_files": ["model.xml"]}]}
    else:
        problem = files | {"model_files": {"only": {"location": "model.xml", "language": "sbml"}}}
    (folder / "problem.yaml").write_text(json.dumps({"format_version": version} | problem, indent=1))
    return folder / "problem.yaml"


def import_problem(folder, sbml, version, **tables):
    return import_file(write_problem(folder, sbml, version, **tables), folder / "spec.yaml")


def at_readings(spec_path):
    """The linearisation of the data's predictions at the first guess, in the order of the rows."""
    setup = Setup(load(spec_path))
    return setup.model.select(setup.data.table.readings).linearize(setup.model.controls.background)
