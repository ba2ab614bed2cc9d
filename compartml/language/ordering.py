"""Putting named things after what they need."""

from collections.abc import Collection, Iterator, Mapping


class CycleError(Exception):
    def __init__(self, cycle: list[str]) -> None:
        super().__init__(" -> ".join(cycle))
        self.cycle = cycle


def dependency_order(needs: Mapping[str, Collection[str]]) -> tuple[str, ...]:
    """The keys, each after the keys that it needs and otherwise as given. Other needs are ignored.

    `graphlib` would do, but it goes level by level, and generated code should follow the author's order.
    """
    rank = {name: position for position, name in enumerate(needs)}
    done: dict[str, None] = {}
    path: dict[str, Iterator[str]] = {}

    def enter(name: str) -> None:
        path[name] = iter(sorted((need for need in needs[name] if need in rank), key=rank.__getitem__))

    for start in needs:
        if start not in done:
            enter(start)
        while path:
            name = next(reversed(path))
            need = next((need for need in path[name] if need not in done), None)
            if need is None:
                del path[name]
                done[name] = None
            elif need in path:
                walked = list(path)
                raise CycleError([*walked[walked.index(need) :], need])
            else:
                enter(need)
    return tuple(done)
