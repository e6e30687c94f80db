"""From a document of libSBML to a `Network`, by the specifications of SBML levels 2 and 3."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from fsmcli.importing.algebra import ONE, ZERO, negative, product, quotient, total
from fsmcli.importing.network import AlgebraicRule, Event, Kind, Network, Quantity
from fsmcli.importing.place import Place
from fsmcli.importing.sbml.document import read_document
from fsmcli.importing.sbml.mathml import MathReader, delay_error
from fsmcli.spec.expressions import Name, Node, Number


def read_network(content: bytes, file: str, warnings: list[str]) -> Network:
    """The model in an SBML file. What is read in a way that the user should know of is added to `warnings`."""
    document = read_document(content, file)
    return _NetworkReader(document.getModel(), file, warnings).read()


def _value(is_set: bool, value: float) -> Node | None:
    if is_set and not math.isnan(value):
        return Number(value)
    return None


class _NetworkReader:
    """Declares every quantity of a model first, and then reads the formulas that name them."""

    def __init__(self, model: Any, file: str, warnings: list[str]) -> None:
        self._model = model
        self._file = file
        self._warnings = warnings
        self._quantities: dict[str, Quantity] = {}
        self._math = MathReader(model, self._quantities)

    def read(self) -> Network:
        model = self._model
        self._declare_all()
        for assignment in model.getListOfInitialAssignments():
            self._assign(assignment, "initial assignment to", assignment.getSymbol(), "initial")
        algebraic_rules = self._read_rules()
        self._read_reactions()
        events = [self._event(event) for event in model.getListOfEvents()]
        for constraint in model.getListOfConstraints():
            cause = "fsm does not test it. It changes no equation"
            self._warnings.append(self._place(constraint, "constraint").warning(cause))
        return Network(
            Place(self._file),
            self._quantities,
            algebraic_rules,
            tuple(filter(None, events)),
            self._math.differentiated,
        )

    def _place(self, element: Any, what: str, name: str = "") -> Place:
        if name:
            what += f" {name!r}"
        return Place(self._file, element.getLine() or None, what)

    def _declare(self, element: Any, kind: Kind, key: str = "", **fields: Any) -> None:
        key = key or element.getId()
        place = self._place(element, kind.value, key)
        if key in self._quantities or not element.getId():
            raise place.error("its id is missing, or is that of something else", "Give it an id of its own.")
        self._quantities[key] = Quantity(kind, place, title=element.getName(), **fields)

    def _declare_all(self) -> None:
        model = self._model
        for compartment in model.getListOfCompartments():
            size = _value(compartment.isSetSize(), compartment.getSize())
            self._declare(compartment, Kind.COMPARTMENT, initial=size, is_constant=compartment.getConstant())
        for species in model.getListOfSpecies():
            self._declare_species(species)
        for parameter in model.getListOfParameters():
            value = _value(parameter.isSetValue(), parameter.getValue())
            self._declare(parameter, Kind.PARAMETER, initial=value, is_constant=parameter.getConstant())
        for reaction in model.getListOfReactions():
            self._declare(reaction, Kind.REACTION)
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if self._is_named(reference):
                    value = _value(reference.isSetStoichiometry(), reference.getStoichiometry())
                    self._declare(reference, Kind.STOICHIOMETRY, initial=value, is_constant=reference.getConstant())

    def _is_named(self, reference: Any) -> bool:
        """Only in level 3 does the id of a reactant or product stand for its stoichiometry."""
        return bool(self._model.getLevel() >= 3 and reference.isSetId())

    def _declare_species(self, species: Any) -> None:
        compartment = self._model.getCompartment(species.getCompartment())
        if compartment is None:
            place = self._place(species, "species", species.getId())
            raise place.error(f"there is no compartment {species.getCompartment()!r}", "Correct the name.")
        size = Name(compartment.getId())
        has_no_size = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        is_amount = species.getHasOnlySubstanceUnits() or has_no_size
        amount = _value(species.isSetInitialAmount(), species.getInitialAmount())
        concentration = _value(species.isSetInitialConcentration(), species.getInitialConcentration())
        initial = amount or concentration
        if initial != ZERO and is_amount and concentration:
            initial = product([concentration, size])
        if initial != ZERO and not is_amount and amount:
            initial = quotient(amount, size)
        self._declare(
            species,
            Kind.SPECIES,
            initial=initial,
            compartment=None if is_amount else size.name,
            is_constant=species.getConstant(),
        )

    def _target(self, name: str, place: Place) -> Quantity:
        quantity = self._quantities.get(name)
        if quantity is None or quantity.kind is Kind.REACTION:
            raise place.error(f"{name!r} is no species, compartment or parameter", "Correct the name.")
        return quantity

    def _assign(self, element: Any, what: str, name: str, field: str) -> None:
        """Give a quantity the formula of a rule or an initial assignment. One with no formula has no effect."""
        place = self._place(element, what, name)
        quantity = self._target(name, place)
        if not element.isSetMath():
            return
        if quantity.rule or quantity.rate:
            raise place.error("there is another rule for it", "Keep one of the two.")
        formula: dict[str, Any] = {field: self._math.read(element.getMath(), place)}
        self._quantities[name] = replace(quantity, **formula)

    def _read_rules(self) -> tuple[AlgebraicRule, ...]:
        algebraic = []
        for rule in self._model.getListOfRules():
            if rule.isAssignment():
                self._assign(rule, "assignment rule for", rule.getVariable(), "rule")
            elif rule.isRate():
                self._assign(rule, "rate rule for", rule.getVariable(), "rate")
            elif rule.isSetMath():
                place = self._place(rule, "algebraic rule")
                algebraic.append(AlgebraicRule(place, self._math.read(rule.getMath(), place)))
        return tuple(algebraic)

    def _read_reactions(self) -> None:
        terms: dict[str, list[Node]] = defaultdict(list)
        for reaction in self._model.getListOfReactions():
            name = reaction.getId()
            self._quantities[name] = replace(self._quantities[name], rule=self._kinetic_law(reaction))
            for reference in reaction.getListOfReactants():
                terms[reference.getSpecies()].append(negative(self._turnover(reference, name)))
            for reference in reaction.getListOfProducts():
                terms[reference.getSpecies()].append(self._turnover(reference, name))
        for species in self._model.getListOfSpecies():
            if species.getId() in terms and not species.getBoundaryCondition():
                self._set_flux(species, total(terms[species.getId()]))

    def _set_flux(self, species: Any, flux: Node) -> None:
        quantity = self._quantities[species.getId()]
        if quantity.rule or quantity.rate or quantity.is_constant:
            cause = "reactions change it, although it is constant or has a rule"
            raise quantity.place.error(cause, 'Give it boundaryCondition="true".')
        if factor := species.getConversionFactor() or self._model.getConversionFactor():
            self._target(factor, quantity.place)
            flux = product([Name(factor), flux])
        self._quantities[species.getId()] = replace(quantity, flux=flux)

    def _kinetic_law(self, reaction: Any) -> Node:
        place = self._quantities[reaction.getId()].place
        if reaction.isSetFast() and reaction.getFast():
            fix = 'Write its equilibrium as an algebraic rule, or give it large rate constants and fast="false".'
            raise place.error("a fast reaction cannot be translated", fix)
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise place.error("it has no kinetic law, so the model has no differential equations", "Give it one.")
        local = {}
        for index in range(law.getNumParameters()):
            parameter = law.getParameter(index)
            key = f"{reaction.getId()}.{parameter.getId()}"
            self._declare(parameter, Kind.PARAMETER, key, initial=_value(parameter.isSetValue(), parameter.getValue()))
            local[parameter.getId()] = Name(key)
        return self._math.read(law.getMath(), place, local)

    def _turnover(self, reference: Any, reaction: str) -> Node:
        """The rate of a reaction times the stoichiometry of one reactant or product."""
        place = self._place(reference, "reaction", reaction)
        species = reference.getSpecies()
        if species not in self._quantities or self._quantities[species].kind is not Kind.SPECIES:
            raise place.error(f"there is no species {species!r}", "Correct the name.")
        stoichiometry: Node
        if self._is_named(reference):
            stoichiometry = Name(reference.getId())
        elif reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            stoichiometry = self._math.read(reference.getStoichiometryMath().getMath(), place)
        elif math.isnan(reference.getStoichiometry()):
            self._warnings.append(place.warning(f"{species!r} has no stoichiometry, which is taken as 1"))
            stoichiometry = ONE
        else:
            stoichiometry = quotient(Number(reference.getStoichiometry()), Number(float(reference.getDenominator())))
        return product([stoichiometry, Name(reaction)])

    def _event(self, event: Any) -> Event | None:
        """None for an event that has no trigger or assigns nothing, and so has no effect."""
        place = self._place(event, "event", event.getId())
        trigger = event.getTrigger()
        assignments = {}
        for assignment in event.getListOfEventAssignments():
            name = assignment.getVariable()
            if self._target(name, place).rule or name in assignments:
                raise place.error(f"{name!r} has an assignment rule, or is assigned twice", "Keep one of the two.")
            if assignment.isSetMath():
                assignments[name] = self._math.read(assignment.getMath(), place)
        if not (assignments and trigger is not None and trigger.isSetMath()):
            return None
        if self._formula_of(event.getDelay(), place) not in (None, ZERO):
            with place.blamed():
                raise delay_error("the delay of an event")
        return Event(
            place,
            self._math.read(trigger.getMath(), place),
            assignments,
            self._formula_of(event.getPriority(), place),
            trigger.getInitialValue(),
            trigger.getPersistent(),
            event.getUseValuesFromTriggerTime(),
        )

    def _formula_of(self, element: Any, place: Place) -> Node | None:
        if element is None or not element.isSetMath():
            return None
        return self._math.read(element.getMath(), place)
