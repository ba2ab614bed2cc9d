"""A hypothesis strategy for valid models, with names chosen to collide with Python, C and generated code."""

from hypothesis import strategies as st

NAMES = """
S I E N J y p c dydt out held np lambda gamma pi double int float sum len class None self exp_ y0 j1 NAN
errno linux M_PI rhs solve jacobian changes β_h μ λ beta_h é _x x_ x__y dS_dt lambda_ flow_1 S_to_I p_next
y_next object rates prepare
""".split()  # noqa: SIM905
NUMBERS = ["0.5", "2", "3", "0.125", "1e-2", "(1/3)"]
# Every form keeps positive arguments positive, so that any nesting of them is defined.
FORMS = [
    "({} + {})",
    "{} * {}",
    "{} / (1 + {})",
    "({})^2",
    "(1 + {})^-1.5",
    "({})^tanh({})",
    "exp(-tanh({}))",
    "log(2 + {})",
    "sqrt({})",
    "(2 + sin({}) - cos({}) / 2)",
    "(1 + abs({} - 1.01 * {} - 0.003))",
    "min({}, 0.003 + 1.01 * {})",
    "max({}, 0.003 + 1.01 * {})",
    "(1 + floor(0.0137 + {}))",
    "(1 + mod(0.0137 + {}, 0.7))",
    "({} if {} > 0.77 else {})",
    "({} if not {} <= 0.77 and t < 3 or {} == 0.123 else 1)",
    "steps({}, 0.4: {}, 2: 0.1)",
    "interpolate({}, 0.11: 1, 0.93: 2, 4.1: 0.5)",
]


def models():
    """Each example costs a build, so there are few: a seeded generator makes each of them a rich one."""
    return st.randoms(use_true_random=True).map(_model)


def _expression(random, leaves, depth=2):
    if depth == 0 or random.random() < 0.15:
        return random.choice([*leaves, *leaves, *NUMBERS])
    form = random.choice(FORMS)
    return form.format(*(_expression(random, leaves, depth - 1) for _ in range(form.count("{}"))))


def _model(random):
    names = random.sample(NAMES, 12)
    (a, b, lone), (p, q, r), (let, flow, output, event, i, j) = names[:3], names[3:6], names[6:12]
    stratified = random.random() < 0.5
    over, at, of = (f"[{i} in group]", f"[{i}]", "[group]") if stratified else ("", "", "")
    leaves = [a + at, b + at, lone, p, q + at, r, "t"]
    if stratified:
        inner = _expression(random, [f"{a}[{j}]", f"{q}[{j}]", b + at, j, "t"], 1)
        other = random.choice(["", f" if {j} != {i}", f" if {j} <= {i}"])
        leaves += [i, f"(1 + sum({j} in group{other}: {inner}))", f"({a}[{i} + 1] if {i} < 3 else 1)"]

    def rate(depth=2):
        return _expression(random, leaves, depth)

    lines = [
        "model sample",
        "dimension group: 1..3" if stratified else "",
        f"population people{of}: {a}, {b}",
        f"compartment {lone}",
        f'parameter {p} = 0.7 "ends */ a \\\\ comment ??/"',
        f"parameter {q}{of} = {'[0.2, 0.3, 1.1]' if stratified else '0.2'}",
        f"parameter {r} = {_expression(random, [p], 1)}",
        f"let {let}{over} = {rate()}",
        f"flow {flow}{over}: {a}{at} -> {b}{at} at {let}{at} * {rate(1)}",
        f"flow{over}: outside -> {a}{at} total tanh({rate()})",
        f"flow{over}: people{at} -> outside at {q}{at} * {r}",
        f"flow[{i} in group if {i} > 1]: {b}[{i}] -> {a}[{i} - 1] at {rate(1)}" if stratified else "",
        f"{lone}' = {_expression(random, [a, lone, p, 't'])} - {lone}",
        f"initial {a}{over} = 1.3 * {q}{at}, {b}{over} = {r}, {lone} = 0.9",
    ]
    extras = [
        f"output {output}{over} = {rate(1)} + incidence({flow}{at})",
        f"event {event} at 0.5 every 1 {{ {lone} = {lone} + {p} }}",
        f"event when {lone} > 1.5 {{ {p} = 0.4 }}",
    ]
    return "\n".join([*lines, *(line for line in extras if random.random() < 0.5)])
