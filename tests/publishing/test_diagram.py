from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import compartml
from compartml.language.printing import expression_text
from compartml.publishing.diagram.graph import flow_graph

MODELS = Path(__file__).with_name("models")


def arrows(model):
    graph = flow_graph(model._definition)
    return {(a.source, a.target): [expression_text(rate.value) for rate in a.rates] for a in graph.arrows}


def infections(model):
    graph = flow_graph(model._definition)
    return {(name, graph.arrows[k].source, graph.arrows[k].target) for name, k in graph.infections}


@pytest.mark.parametrize("source", ["handari2023", MODELS / "strata.cmp", MODELS / "two_serotypes.cmp"])
def test_no_two_labels_overlap_and_all_are_on_the_page(source):
    model = compartml.load(source)
    figure = model.plot()
    FigureCanvasAgg(figure).draw()
    texts = figure.axes[0].texts
    extents = [text.get_window_extent() for text in texts]
    assert not [(a, b) for a, b in combinations(extents, 2) if a.overlaps(b)]
    assert all(figure.bbox.contains(*corner) for extent in extents for corner in extent.corners())
    kinds = [(text.get_gid() or "").partition("-")[0] for text in texts]
    assert kinds.count("compartment") == len(model._definition.compartments)
    assert kinds.count("rate") == len(flow_graph(model._definition).arrows)


def test_each_population_has_its_own_row():
    figure = compartml.load("ross_macdonald").plot()
    heights = {text.get_text(): text.get_position()[1] for text in figure.axes[0].texts}
    assert heights["$S_{h}$"] == heights["$I_{h}$"] < heights["$S_{v}$"] == heights["$I_{v}$"]


def test_deaths_of_a_whole_population_join_each_compartments_own():
    found = arrows(compartml.load(MODELS / "three_hosts.cmp"))
    assert found["S_b", None] == ["mu_b"] and found["I_b", None] == ["d_b + mu_b"]


def test_only_what_raises_a_force_infects():
    # I is also in the denominator of the force on humans.
    assert infections(compartml.load("aldila2022")) == {("W", "S", "E"), ("I", "U", "W")}


def test_dead_end_hosts_and_offspring_are_infected_too():
    found = infections(compartml.load(MODELS / "three_hosts.cmp"))
    assert {("I_m", "S", "E"), ("I_m", None, "I_m")} <= found


def test_flows_are_read_out_of_equations():
    assert arrows(compartml.load(MODELS / "equations.cmp")) == {
        (None, "S"): ["Lambda"],
        ("S", "I"): ["p * lambda"],
        ("S", "A"): ["(1 - p) * lambda"],
        ("I", "R"): ["gamma"],
        ("A", "R"): ["gamma"],
        ("R", "S"): ["omega"],
        **{(name, None): ["mu"] for name in "SIAR"},
        (None, "W"): ["xi * I"],
        ("W", None): ["delta"],
    }


def test_a_total_flow_is_shown_per_head():
    model = compartml.parse(
        "compartment A, B, C\nflow: A -> B total 2 * A / (1 + A)\nflow: B -> C total min(B, 5)"
    )
    assert arrows(model) == {("A", "B"): ["2 / (1 + A)"], ("B", "C"): ["min(B, 5) / B"]}


def test_dot_text():
    text = compartml.load("ross_macdonald").to_dot()
    assert 'subgraph "cluster mosquito"' in text
    assert '"S_h" -> "I_h" [label="lambda_h"]' in text and '"I_v" -> "S_h" [style=dashed' in text


def test_a_model_too_large_to_draw_is_refused():
    model = compartml.parse("compartment " + ", ".join(f"X{k}" for k in range(61)))
    with pytest.raises(compartml.AnalysisError, match="--dot"):
        model.plot()


def test_a_rate_too_deep_to_typeset_is_written_as_text():
    model = compartml.parse("compartment A\nflow: A -> outside at " + "2 / (1 + " * 24 + "A" + ")" * 24)
    figure = model.plot()
    FigureCanvasAgg(figure).draw()
    assert any("2 / (1 + 2 /" in text.get_text() for text in figure.axes[0].texts)


def test_every_arrow_that_a_force_drives_is_marked():
    graph = flow_graph(compartml.load(MODELS / "equations.cmp")._definition)
    assert {(graph.arrows[k].source, graph.arrows[k].target) for k in graph.forced} == {
        ("S", "I"),
        ("S", "A"),
    }
