"""The spec of an SBML model that comes with no experiment."""

from fsmcli.importing.events import last_fixed_time, translate_events
from fsmcli.importing.layout import Block, Noted
from fsmcli.importing.network import Kind, Network
from fsmcli.importing.odes import OdeModel
from fsmcli.importing.sections import SectionWriter, Translation, formulas_of
from fsmcli.importing.variables import Variables
from fsmcli.spec.expressions import Name, Node

_END = 10.0
_INTERVALS = 100
_REMARK = "SBML does not say what is unknown, what is measured, or for how long. Edit unknowns, observe and time."


def translate_model(network: Network, warnings: list[str]) -> Translation:
    """Every parameter that has an effect is unknown, and every species and state that changes is observed."""
    variables = Variables(network)
    model = OdeModel(network, variables)
    events = translate_events(model, warnings)
    writer = SectionWriter(model)
    quantities = network.quantities
    states = writer.equations | model.algebraic
    observed = [
        name
        for name in quantities
        if name in states or (name in variables.moving and quantities[name].kind is Kind.SPECIES)
    ]
    observed = observed or [name for name in quantities if name in model.defines] or list(states)
    outputs: list[Node] = [Name(name) for name in observed]
    dynamics = [*model.equations.values(), *model.algebraic.values(), *model.initial.values()]
    effective = model.formulas.behind([*dynamics, *formulas_of(events), *outputs])
    constants = [name for name in model.parameters if name in effective and name in quantities]
    unknowns = [name for name in constants if quantities[name].kind is Kind.PARAMETER]
    end = max(_END, 2 * last_fixed_time(events))
    sections = {
        "model": writer.model(events, outputs, warnings),
        "unknowns": [writer.name(name) for name in unknowns or list(writer.equations)],
        "time": Noted({"end": end, "step": end / _INTERVALS}, "a guess"),
        "observe": Block(
            {writer.name(name): {} if name in states else {"expr": writer.name(name)} for name in observed}
        ),
    }
    return Translation(sections, [_REMARK])
