"""The names, parameters and initial values of a standalone module."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from compartml.backends.numpy.functions import Body
from compartml.backends.numpy.layout import listing, prose, quoted
from compartml.backends.program import Block, Program, Variable
from compartml.backends.starting import Starting
from compartml.language.definition import Definition
from compartml.language.expression import Array, Expr, Ref


def dimension_lines(definition: Definition) -> list[str]:
    lines = []
    for name, dimension in definition.dimensions.items():
        if dimension.is_numeric:
            lines.append(
                f"{quoted(name)}: range({dimension.first}, {dimension.first + len(dimension.labels)}),"
            )
        else:
            lines += listing(f"{quoted(name)}: [", map(quoted, dimension.labels), "],")
    return lines


def name_lines(definition: Definition) -> list[str]:
    def entry(name: str) -> str:
        dimensions = definition.dimensions_of(name)
        return f"*_strata({', '.join(map(quoted, (name, *dimensions)))})" if dimensions else quoted(name)

    groups: dict[str, Collection[str]] = {
        "STATES": definition.compartments,
        "PARAMETERS": definition.constants,
    }
    if definition.outputs:
        groups["OUTPUTS"] = definition.outputs
    return [
        line for title, names in groups.items() for line in listing(f"{title} = [", map(entry, names), "]")
    ]


def parameter_lines(definition: Definition, starting: Starting, body: Body) -> list[str]:
    program = starting.program
    body.lines.append("changes = dict(changes, **more)")
    done: list[Block] = []
    for name, blocks in starting.defaults.items():
        identifier = program.identifiers[name]
        fresh = [block for block in blocks if block not in done]
        default = _default(definition.constants[name].value, program.variables[identifier], fresh, body)
        done += blocks[:-1]
        comment = prose(program.variables[identifier].description)
        body.add(identifier, f"_take(changes, {quoted(name)}, {default})", comment=comment)
        body.printer.plain.discard(identifier)
    body.lines += ["if changes:", '    raise ValueError(f"not among PARAMETERS: {list(changes)}")']
    return [*body.lines, *_joined(program, definition.constants)]


def _default(value: Expr | None, variable: Variable, blocks: list[Block], body: Body) -> str:
    if value is None:
        return f"np.full({variable.shape}, np.nan)" if variable.shape else "np.nan"
    last = blocks[-1].statements[0].value
    if isinstance(value, Array) and isinstance(last, Ref) and last.name in body.program.tables:
        body.constants.use([last.name])
        return last.name + (f".reshape{variable.shape}" if len(variable.shape) > 1 else "")
    return body.value_of(variable.name, blocks)


def initial_lines(definition: Definition, starting: Starting, body: Body) -> list[str]:
    blocks: list[Block] = []
    for name, own in starting.initial.items():
        identifier = starting.program.identifiers[name]
        blocks += [block for block in own if identifier in block.writes or block not in blocks]
    body.lines.append("p, t = np.asarray(p, float), np.float64(t)")
    body.unpack({name for block in blocks for name in block.reads}, stores=["c"])
    body.gap().run(blocks)
    return [*body.lines, *_joined(starting.program, definition.compartments)]


def _joined(program: Program, names: Iterable[str]) -> list[str]:
    variables = [program.variables[program.identifiers[name]] for name in names]
    identifiers = [variable.name for variable in variables]
    if any(variable.shape for variable in variables):
        return listing("return np.concatenate([", identifiers, "], axis=None)")
    return listing("return np.array([", identifiers, "])")
