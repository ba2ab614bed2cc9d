"""Small SBML files, written for the tests."""

import numpy as np
import pytest

from compartml import import_sbml

libsbml = pytest.importorskip("libsbml")


def attributes(element, **values):
    for key, value in values.items():
        getattr(element, f"set{key[0].upper()}{key[1:]}")(value)
    return element


class Document:
    """Species are concentrations in the compartment `cell`, unless they say otherwise."""

    def __init__(self, size=1.0, level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = attributes(self.document.createModel(), id="example")
        self.volume("cell", size)

    def math(self, element, text):
        element.setMath(libsbml.parseL3FormulaWithModel(text, self.model))
        assert element.isSetMath(), text
        return element

    def volume(self, name, size):
        return attributes(self.model.createCompartment(), id=name, size=size, constant=False)

    def species(self, name, start=0.0, **more):
        fixed = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        given = {} if "initialAmount" in more else {"initialConcentration": start}
        return attributes(
            self.model.createSpecies(), **{"id": name, "compartment": "cell", **fixed, **given, **more}
        )

    def parameters(self, **values):
        for name, value in values.items():
            attributes(self.model.createParameter(), id=name, value=value, constant=False)

    def reaction(self, name, reactants, products, law, reversible=False, **local):
        reaction = attributes(self.model.createReaction(), id=name, reversible=reversible, fast=False)
        for ends, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for species, count in (
                ends.items() if isinstance(ends, dict) else ((end, 1) for end in ends.split())
            ):
                attributes(create(), species=species, stoichiometry=count, constant=True)
        kinetics = self.math(reaction.createKineticLaw(), law)
        create = kinetics.createLocalParameter if self.model.getLevel() == 3 else kinetics.createParameter
        for key, value in local.items():
            attributes(create(), id=key, value=value)
        return reaction

    def function(self, name, text):
        return self.math(attributes(self.model.createFunctionDefinition(), id=name), text)

    def rule(self, name, text):
        self.math(attributes(self.model.createAssignmentRule(), variable=name), text)

    def rate(self, name, text):
        self.math(attributes(self.model.createRateRule(), variable=name), text)

    def initially(self, name, text):
        self.math(attributes(self.model.createInitialAssignment(), symbol=name), text)

    def event(self, condition, fires_at_start=False, priority=None, early=True, **assignments):
        name = f"event{self.model.getNumEvents()}"
        event = attributes(self.model.createEvent(), id=name, useValuesFromTriggerTime=early)
        self.math(
            attributes(event.createTrigger(), initialValue=not fires_at_start, persistent=True), condition
        )
        if priority is not None:
            self.math(event.createPriority(), str(priority))
        for variable, text in assignments.items():
            self.math(attributes(event.createEventAssignment(), variable=variable), text)
        return event

    def text(self):
        return libsbml.writeSBMLToString(self.document)

    def save(self, folder):
        path = folder / "example.xml"
        path.write_text(self.text(), encoding="utf-8")
        return path

    def load(self, folder, **options):
        return import_sbml(self.save(folder), **options)

    def run(self, folder, times):
        return self.load(folder).simulate(np.array(times, float), backend="numpy")


def decay(**options):
    """A' = -k A from 8, with k = 1/2."""
    document = Document(**options)
    document.species("A", 8)
    document.parameters(k=0.5)
    document.reaction("loss", "A", "", "cell * k * A")
    return document
