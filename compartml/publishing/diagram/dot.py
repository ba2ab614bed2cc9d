"""The flow diagram as text for Graphviz, for those who want to restyle it."""

from compartml.language.definition import Definition
from compartml.language.printing import expression_text
from compartml.publishing.diagram.graph import Arrow, Rate, flow_graph
from compartml.render.document import printable


def to_dot(definition: Definition) -> str:
    graph = flow_graph(definition)
    lines = ["rankdir=LR", 'node [shape=box, style="rounded,filled", fillcolor=white]']
    for population in dict.fromkeys(box.population for box in graph.boxes.values()):
        boxes = [
            f"{_quoted(box.name)} [label={_quoted(expression_text(box.symbol))}"
            + (', fillcolor="#FBE3D0", penwidth=2]' if box.is_infected else "]")
            for box in graph.boxes.values()
            if box.population == population
        ]
        if population is not None:
            inside = [f"  {line}" for line in (f"label={_quoted(population)}", *boxes)]
            boxes = [f"subgraph {_quoted('cluster ' + population)} {{", *inside, "}"]
        lines += boxes
    for number, arrow in enumerate(graph.arrows):
        lines += _edge(arrow, outside=f"outside {number}")
    for source, number in graph.infections:
        arrow = graph.arrows[number]
        infected = arrow.source or arrow.target or ""
        lines.append(
            f'{_quoted(source)} -> {_quoted(infected)} [style=dashed, color="#D55E00", constraint=false]'
        )
    return "\n".join([f"digraph {_quoted(definition.name)} {{", *(f"  {line}" for line in lines), "}", ""])


def _edge(arrow: Arrow, outside: str) -> list[str]:
    text = arrow.event or ", ".join(map(_rate, arrow.rates))
    style = ", style=dotted" if arrow.event else ""
    source, target = (_quoted(end or outside) for end in (arrow.source, arrow.target))
    edge = f"{source} -> {target} [label={_quoted(text)}{style}]"
    return (
        [edge] if arrow.source and arrow.target else [f"{_quoted(outside)} [shape=point, style=invis]", edge]
    )


def _rate(rate: Rate) -> str:
    strata = " -> ".join(",".join(map(expression_text, place)) for place in rate.strata)
    return expression_text(rate.value) + (f" ({strata})" if strata else "")


def _quoted(text: str) -> str:
    return '"' + printable(text).replace("\\", "\\\\").replace('"', '\\"') + '"'
