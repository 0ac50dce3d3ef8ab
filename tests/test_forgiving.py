"""Ordinary models load, whatever a validator says of them."""

import contextlib
import io
import re
import shutil
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxcrn as crn
from jaxcrn._symbolic.operators import compute
from jaxcrn._symbolic.parser import parse
from tests import sbml
from tests.helpers import assert_orders, derivatives_of, network, rates
from tests.sbml import document, event, reaction, rule, species

FULL = document(
    [species("A", 'initialAmount="9"'), species("B")],
    [reaction("R", {"A": 1}, {"B": 2}, "k*A*h", local={"h": 1})],
    {"k": 2},
    events=[event("E", "time > 1", {"A": "3"})],
)
VERSION_1 = FULL.replace("version2", "version1").replace('version="2"', 'version="1"')
LEVEL_2 = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="c" initialAmount="9"/></listOfSpecies>
<listOfParameters><parameter id="k" value="2"/></listOfParameters>
<listOfReactions><reaction id="R"><listOfReactants><speciesReference species="A"/></listOfReactants>
<kineticLaw>{sbml.math("k*A")}</kineticLaw></reaction></listOfReactions></model></sbml>"""
LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'


@pytest.fixture
def load(write):
    return lambda text, name="model", **options: crn.load(write(name, text), **options)


@pytest.mark.parametrize("text", [FULL, VERSION_1], ids=["version 2", "version 1"])
def test_required_attributes_get_their_usual_defaults_and_one_note(load, text):
    required = (
        "constant|boundaryCondition|hasOnly\\w+|reversible|size|initialValue|persistent|use\\w+"
    )
    model = load(re.sub(rf' ({required})="\w+"', "", text))
    (note,) = model.notes
    assert "'reversible'" in note and "'size'" in note
    assert model._dynamics == load(FULL)._dynamics


@pytest.mark.parametrize(
    "text",
    [
        LEVEL_2.replace("level=", f"{LAYOUT} level="),
        LEVEL_2.replace("level=", f'{LAYOUT} layout:required="false" level='),
        LEVEL_2.replace("<kineticLaw>", "<listOfProducts/><kineticLaw>"),
        LEVEL_2.replace("</model>", "<listOfUnitDefinitions/></model>"),
        LEVEL_2.replace('species="A"', 'species="A" constant="true"'),
        LEVEL_2.replace('id="R"', 'id="R" compartment="c" colour="red"'),
        LEVEL_2.replace('id="R"', 'id="R" reversible="False"'),
        LEVEL_2.replace("<model>", '<model id="my model" substanceUnits="item">'),
        LEVEL_2.replace("level2/version4", "level2/version3"),
        re.sub(r' xmlns="[^"]*"', "", LEVEL_2),
        re.sub(r"(<listOfParameters>.*\n)((?s:.*))</model>", r"\2\1</model>", LEVEL_2),
        FULL.replace('id="R"', 'id="R" fast="false"'),
        FULL.replace('id="cell"', 'id="cell" outside="lab"'),
        FULL.replace('id="h"', 'id="h" constant="true"'),
        FULL.replace('id="A"', 'id="A" charge="2" substanceUnits="my units"'),
        FULL.replace("LocalParameters", "Parameters").replace("localParameter", "parameter"),
        FULL.replace(' compartment="cell"', "").replace('id="R" ', ""),
        FULL.replace("level=", f"{LAYOUT.replace('layout', 'fbc')} level="),
        LEVEL_2.replace("<kineticLaw>", '<kineticLaw substanceUnits="substance" timeUnits="time">'),
        LEVEL_2.replace("<ci> k </ci>", '<cn xmlns:s="urn:sbml" s:units="per_second"> 2 </cn>'),
    ],
    ids=range(20),
)
def test_a_fault_that_leaves_no_doubt_does_not_stop_a_load(load, text):
    assert rates(load(text)) == [18]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FULL.replace('initialAmount="9"', 'initialAmout="9"'), "initialAmout"),
        (FULL.replace('stoichiometry="2"', 'Stoichiometry="2"'), "Stoichiometry"),
        (FULL.replace('value="2"', 'value="2,5"'), "invalid SBML"),
        (FULL.replace('id="R"', 'id="R" fast="true"'), "fast"),
        (FULL.replace("listOfProducts", "listOfProduct"), "invalid SBML"),
        (LEVEL_2.replace('id="A"', 'id="A" conversionFactor="k"'), "conversionFactor"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_fault_that_leaves_the_dynamics_in_doubt_is_refused(load, text, cause):
    with pytest.raises(crn.ModelError, match=cause):
        load(text)


@pytest.mark.parametrize(
    "slope",
    [
        "0.5",
        "mu*V",
        "zero*V + 1",
        "mu*(7 - V)/2",
        "(time - 1)^2 - mu*V",
        "time*exp(-mu*time) - mu*V",
        "2^time + sin(3*time + 1)*cos(time) - V",
        "sin(mu*time)^2",
        "V*cos(time)",
        "piecewise(3, time >= 1 && time < 2, time, time < 0.5 || time > 10*mu, 0) - V",
        "piecewise(mu*V, time < 2, -V)",
        "W - V",
    ],
)
def test_a_rate_rule_in_time_is_the_function_that_solves_it(load, slope):
    values = {"V": 2, "W": 1, "mu": 0.3, "zero": 0}
    rules = [rule("V", slope, "rateRule"), rule("W", "-mu*W", "rateRule")]
    model = load(document([species("A")], [reaction("R", {}, {"A": 1}, "V")], values, rules=rules))
    times = [0, 0.7, 1.5, 2.5, 4]

    def derivative(time, state):
        now = {**values, "V": state[0], "W": state[1], "time": time}
        return compute(parse(slope), now), -0.3 * state[1]

    exact = solve_ivp(derivative, (0, 4), [2, 1], t_eval=times, rtol=1e-9, atol=1e-10).y[0]
    np.testing.assert_allclose([rates(model, time)[0] for time in times], exact, rtol=1e-6)


def test_rate_rules_for_a_volume_and_a_species_start_where_the_file_says(load):
    model = load(
        "compartment V = 2*w; V' = mu*V; species A in V = 3, $L in V = 4; L' = -L\n"
        "A => ; V*A*A*L; w = 1; mu = 0.5",
        system_size=1,
    )
    assert (model.species, model.replace(parameters={"w": 2}).species) == ({"A": 6}, {"A": 12})
    assert rates(model, 2) == pytest.approx([6**2 / (2 * np.e) * 4 * np.exp(-2)])


@pytest.mark.slow
def test_derivatives_pass_through_a_volume_that_grows(load):
    text = "compartment V = 2; V' = mu*V + a; substanceOnly species X in V = 0; => X; V"
    model = load(f"{text}; mu = 0; a = 1")
    assert model.parameters["V.start"] == 2

    def integral(mu, a):  # as a series in mu
        return sum(
            mu**n * (2 * 3 ** (n + 1) + a * 3 ** (n + 2) / (n + 2)) / [1, 2, 6][n] for n in range(3)
        )

    found = crn.hessian(model, "X", 3, wrt=["mu", "a"], method="exact")
    assert_orders(found, derivatives_of(integral, 0, 1), 1e-5)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("V' = A - V", "rate rule for 'V'.*depends on 'A'.*Make 'V' a species"),
        ("species V; V' = A - V", "rate rule for 'V'.*as reactions"),
        ("V' = V*(1 - V)", "rate rule for 'V'.*not linear"),
        ("V' = V; at time > 1: V = V/2", "rate rule for 'V'.*an event sets 'V'"),
        ("V' = W; W' = -V; W = 0", "depends on '[VW]'"),
        ("E: at 2 after time > 1: V = 0", "'E'.*Add the delay to the time"),
        ("E: at 2 after A > 1: V = 0", "'E'.*second event"),
    ],
)
def test_what_stays_refused_gets_advice_that_fits(load, text, advice):
    with pytest.raises(crn.ModelError, match=advice):
        load(f"=> A; V; A = 0; {text}; V = 1")


@pytest.mark.parametrize("name", ["Import", "import", "export", "delete", "binomial", "log"])
def test_antimony_takes_a_reaction_with_any_ordinary_name(load, name):
    model = load(f"{name}: A => B; k*A  // import it\nA = 3; B = 0; k = 2")
    assert (model.reactions[0].name, rates(model)) == (name, [6])


def test_antimony_takes_other_arrows_and_keywords_as_names(load):
    model = load("gene ⟶ gene + M; gene\nM <-> P; M - 2*P\ngene = 1; M = 3; P = 4")
    assert rates(model) == [1, 3, 8]


@pytest.mark.parametrize("arrow", ["<->", "<=>", "<-->", "⇄", "⇌"])
def test_a_reversible_arrow_takes_two_rates(arrow):
    both = crn.Reaction(f"2 A + B {arrow} C", rate=("kon", 5), name="bind")
    model = crn.Network({"A": 4, "B": 3, "C": 2}, {"kon": 1}, [both])
    assert [(r.name, r.equation) for r in model.reactions] == [
        ("bind", "2 A + B -> C"),
        ("bind.reverse", "C -> 2 A + B"),
    ]
    assert rates(model) == [18, 10]
    assert rates(model.replace(parameters={"kon": "1 + 1"})) == [36, 10]
    assert rates(network({"A": 4, "B": 3}, {f"A {arrow} B": ("A^2", "B")})) == [16, 3]


@pytest.mark.parametrize(
    "equation", ["G₊ ⟶ `NF-κB`", "`G₊`→`NF-κB`", "`NF-κB` <- G₊", "G₊ ==> `NF-κB`"]
)
def test_arrows_and_names_as_papers_print_them(equation):
    model = network({"G₊": 2, "NF-κB": 3}, {equation: "G₊*`NF-κB`"})
    assert (model.reactions[0].equation, rates(model)) == ("G₊ -> NF-κB", [6])


@given(*[st.text("aB₊κ-+<>= ()!.", min_size=1, max_size=5)] * 2)
def test_any_name_can_stand_in_backticks(left, right):
    both = crn.Reaction(f"2 `{left}` <-> `{right}`", rate=(1, 2))
    assert (both.reactants, both.reverse.reactants) == ({left: 2}, {right: 1})


NET = """begin parameters
 1 k 3
 2 dose 1.5
end parameters
begin functions
 1 f() {}
end functions
begin species
 1 A() 5
end species
begin reactions
 1 1 0 2*Ele k
 2 0 1 f
end reactions
begin groups
 1 k 1
 2 Total 1
end groups
"""


@pytest.mark.parametrize(
    ("function", "values"),
    [
        ("k", [3, 3, 3]),
        ("tfun([1, 2, 4], [10, 20, 0], time)", [10, 15, 0]),
        ('k*tfun([1,2,4],[10,20,0],time(),method=>"step")', [30, 30, 0]),
        ("tfun('table.tfun')", [10, 15, 0]),
        ("tfun('table.tfun', dose) + tfun([0, 10], [0, 1], Total)", [15.5] * 3),
    ],
)
def test_a_net_file_with_tables_and_a_group_named_like_a_parameter(load, write, function, values):
    write("table.tfun", "# time f\n1 10\n2\t20\n\n4 0\n")
    model = load(NET.format(function))
    assert [rates(model, time) for time in (0, 1.5, 9)] == [[30, value] for value in values]
    assert str(model.rules["k.group"]) == "`A()`"


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("tfun('missing.tfun')", "missing.tfun: there is no such file"),
        ("tfun('../table.tfun')", "only from the model's folder"),
        ("tfun([2, 1], [1, 2], time)", "must increase"),
        ("tfun([1, x], [1, 2], time)", "x' is not a number"),
        ("TFUN(Total, 'old.dat')", "a table function must be"),
    ],
)
def test_a_table_function_that_cannot_be_read_is_refused(load, function, cause):
    with pytest.raises(crn.ModelError, match=f"line 6: .*{cause}"):
        load(NET.format(function))


def archive(master=None, **files):
    rows = (
        f'<content location="./{name}.xml" master="{str(name == master).lower()}" '
        f'format="combine.specifications/{"sbml" if "<sbml" in text else "sed-ml"}"/>'
        for name, text in files.items()
    )
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("manifest.xml", f"<omexManifest>{''.join(rows)}</omexManifest>")
        for name, text in files.items():
            packed.writestr(f"{name}.xml", text)
    return data.getvalue()


def test_an_archive_gives_its_model(load):
    slow = FULL.replace('value="2"', 'value="1"')
    assert rates(load(archive("plan", plan="<sedML/>", cell=FULL), "m.omex")) == [18]
    assert rates(load(archive("slow", cell=FULL, slow=slow), "m.omex")) == [9]
    with pytest.raises(crn.ModelError, match=r"'cell\.xml', 'slow\.xml': unpack it"):
        load(archive(cell=FULL, slow=slow))
    with pytest.raises(crn.ModelError, match="holds no model"):
        load(archive(plan="<sedML/>"))


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1), st.binary(max_size=3))
def test_a_damaged_archive_is_its_model_or_a_model_error(load, where, added):
    data = archive(cell=FULL)
    cut = int(where * len(data))
    with contextlib.suppress(crn.ModelError), warnings.catch_warnings(action="ignore"):
        assert rates(load(data[:cut] + added + data[cut + 2 :], "m.omex")) == [18]


BNGL = """begin model
begin parameters
  kon 2
end parameters
begin seed species
  A(a,a) 6
end seed species
begin reaction rules
  A(a) + A(a) -> A(a!1).A(a!1) kon
end reaction rules
end model
generate_network({overwrite=>1, max_stoich=>{A=>2}})
simulate({method=>"ssa", t_end=>1e9})
"""


def test_bngl_says_how_to_get_bionetgen(load, monkeypatch):
    monkeypatch.delenv("BNGPATH", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(crn.ModelError, match=r"pip install bionetgen.*generate_network"):
        load(BNGL)


def test_bngl_loads_through_bionetgen(load):
    try:
        model = load(BNGL, "m.bngl")
    except crn.ModelError as error:
        if "is read through BioNetGen" not in str(error):
            raise
        pytest.skip("BioNetGen is not installed")
    # Each of a pair has two sites, and the pairs of molecules number 15.
    assert (len(model.species), rates(model)) == (2, [2 * 4 * 15])
    with pytest.raises(crn.ModelError, match=r"could not generate.*koff"):
        load(BNGL.replace("!1) kon", "!1) koff"))


@pytest.mark.skipif(not shutil.which("perl"), reason="there is no Perl")
def test_bionetgen_is_given_the_model_and_its_limits_but_no_other_action(load, write, monkeypatch):
    kept = write("kept", "")
    net = write("net", NET.format(1))
    script = f'use File::Copy; copy($ARGV[0], "{kept}"); copy("{net}", "model.net");'
    monkeypatch.setenv("BNGPATH", str(write("BNG2.pl", script).parent))
    with pytest.warns(crn.ModelWarning, match="'setParameter' are not run"):
        assert rates(load(BNGL + 'setParameter("kon", 5)\n')) == [30, 1]
    *model, action = filter(None, kept.read_text().splitlines())
    assert model == [line.strip() for line in BNGL.splitlines()[:-2]]
    assert action == "generate_network({overwrite=>1, max_stoich=>{A=>2}})"
