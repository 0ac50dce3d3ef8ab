"""Opens an SBML document safely, and refuses what has no exact stochastic meaning here."""

import re
from typing import Any

import libsbml

from jaxcrn._errors import ModelError
from jaxcrn._formats.sbml.screening import screened

MAX_SUBMODELS = 2000

_READ_PACKAGES = ("comp", "distrib", "layout", "render", "groups", "fbc", "l3v2extendedmath")
_TOLERATED = (
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
)
_PACKAGE = re.compile(r"http://www.sbml.org/sbml/level3/version\d+/(\w+)/version\d+")
_DECLARATION = re.compile(r"\A\s*(<\?xml.*?\?>)?", re.S)
# Faults in ids that only annotations use, in annotations and notes themselves, and in SBO terms.
_DECORATION = {10307, 10308, 10309, 10311, *range(10401, 10405), *range(10701, 10806)}


def open_document(text: str) -> Any:
    """A document whose model has no submodels. The model lives only as long as it does."""
    # The text has been decoded, so the encoding that it declares no longer holds.
    text = _DECLARATION.sub('<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
    document = libsbml.readSBMLFromString(screened(text))
    _check_errors(document)
    if document.getModel() is None:
        raise ModelError("the SBML document has no model")
    namespaces = document.getNamespaces()
    for uri in (namespaces.getURI(index) for index in range(namespaces.getLength())):
        package = _PACKAGE.fullmatch(uri)
        if package and package[1] not in _READ_PACKAGES and document.getPackageRequired(uri):
            raise ModelError(f"the SBML package '{package[1]}' is not supported")
    if document.isPackageEnabled("comp"):
        _flatten(document)
    _check_features(document.getModel())
    return document


def _check_errors(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if _matters(error):
            lines = [line.strip() for line in error.getMessage().splitlines() if line.strip()]
            detail = f": {lines[-1]}" if lines and not lines[-1].startswith("Reference") else ""
            message = f"line {error.getLine()}: invalid SBML. {error.getShortMessage()}{detail}"
            raise ModelError(message[:400])


def _matters(error: Any) -> bool:
    return (
        error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        and error.getPackage() not in ("layout", "render", "groups")
        and error.getErrorId() not in _DECORATION
        and error.getCategory() not in _TOLERATED
    )


def _flatten(document: Any) -> None:
    plugin = document.getPlugin("comp")
    if plugin.getNumExternalModelDefinitions():
        name = plugin.getExternalModelDefinition(0).getId()
        raise ModelError(f"the external model '{name}' is not fetched: flatten the model first")
    models = {m.getId(): m for m in (*plugin.getListOfModelDefinitions(), document.getModel())}
    parts = {
        name: [sub.getModelRef() for sub in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    check_expansion(parts)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _check_errors(document)
        raise ModelError("the submodels cannot be flattened")


def check_expansion(parts: dict[str, list[str]]) -> None:
    """Submodels that hold each other several times over would grow without bound."""
    layer = list(parts)
    total = 0
    while layer := [inner for name in layer for inner in parts.get(name, ())]:
        total += len(layer)
        if total > MAX_SUBMODELS:
            raise ModelError(f"the model expands to more than {MAX_SUBMODELS:,} submodels")


def _check_features(model: Any) -> None:
    for index, rule in enumerate(model.getListOfRules(), start=1):
        if rule.isRate():
            name = rule.getVariable()
            raise ModelError(f"the rate rule for '{name}' is not supported: write it as reactions")
        if rule.isAlgebraic():
            formula = libsbml.formulaToL3String(rule.getMath())
            name = rule.getIdAttribute() or rule.getMetaId() or formula or index
            raise ModelError(f"the algebraic rule '{name}' is not supported")
    for reaction in model.getListOfReactions():
        subject = f"reaction '{reaction.getId()}'"
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(f"{subject} is marked fast, which is not supported")
        if law is None or not law.isSetMath():
            raise ModelError(f"{subject} has no kinetic law")
        usual_time = law.getTimeUnits() in ("", "time", "second")
        if not usual_time or law.getSubstanceUnits() not in ("", "substance", "item"):
            raise ModelError(f"{subject} has units of its own, which are not converted")
