import compartml
from compartml.backends.identifiers import Namer
from compartml.backends.lowering import lower
from compartml.backends.program import Level
from compartml.language.printing import expression_text


def lowered(text):
    return lower(compartml.parse(text)._definition, frozenset({"double"}))


def test_names_that_are_usable_keep_their_spelling_and_the_rest_give_way():
    names = Namer({"double"}).assign(["β_h", "beta_h", "double", "_x", "S[child,3]", "人", "Λ"])
    assert names == {
        "β_h": "beta_h_",
        "beta_h": "beta_h",
        "double": "double_",
        "_x": "x",
        "S[child,3]": "S_child_3",
        "人": "u4eba",
        "Λ": "Lambda",
    }


def test_each_flow_is_computed_once_from_a_hoisted_rate():
    program = lowered("""
        population people: I, R
        parameter gamma = 0.1
        parameter u = 0.2
        flow recovery: I -> R at (gamma + u) / 2
        output recovered = cumulative(recovery)
    """)
    blocks = program.with_terms(program.rates, Level.TIME)
    assert [(s.target.name, expression_text(s.value)) for block in blocks for s in block.statements] == [
        ("recovery", "recovery_rate * I"),
        ("dI_dt", "-recovery"),
        ("dR_dt", "recovery"),
        ("drecovered_tally_dt", "recovery"),
    ]


def test_a_sparse_filter_gives_work_and_room_in_proportion_to_its_points():
    program = lowered("""
        dimension patch: 1..300
        compartment x[patch]
        parameter m[i in patch] = 1 / i
        flow travel[i in patch, j in patch if abs(i - j) == 1]: x[i] -> x[j] at m[i] * m[j] + m[j] / 2
    """)
    assert max(block.loop.turns for block in (*program.terms, *program.rates)) == 2 * 299
    assert max(variable.size for variable in program.variables.values()) == 300


def test_only_what_the_solver_integrates_or_waits_for_has_switches():
    program = lowered("""
        compartment x
        let late = t - 5
        x' = (1 if late > 0 else 2) + (1 if t >= 7 else 0) + (1 if x > 1 else 0) + min(x, 3)
        output flag = 1 if t > 9 else 0
    """)
    found = [(switch.text, switch.level, switch.time is not None) for switch in program.switches]
    assert found == [
        ("late > 0", Level.TIME, False),
        ("t >= 7", Level.TIME, True),
        ("x > 1", Level.STATE, False),
    ]
