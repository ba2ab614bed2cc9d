"""Where a solver has to check that a `move` has not taken more than was there."""

from compartml.backends.program import Program


def drawn_from(program: Program) -> list[tuple[int, int, int]]:
    """For each source of a move: the index of its event, its first state, and the state after its last."""
    sources = {
        (event, program.variables[statement.target.name])
        for event, action in enumerate(program.actions)
        for block in action.blocks
        for statement in block.statements
        if statement.operator == "-="
    }
    return sorted(
        (event, source.offset, source.offset + source.size)
        for event, source in sources
        if source.store == "y_next"
    )
