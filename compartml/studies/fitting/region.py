"""The values that the data do not reject, and how far a measure runs within them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from compartml.studies.fitting.profile import SAME_FIT, End, Profile
from compartml.studies.fitting.surface import Measure, Point, Surface


@dataclass(frozen=True)
class Region:
    """Where twice the log-likelihood is within `limit` of the best. It may have a part round each minimum.

    If `watchful`, a profile that comes upon a better fit raises `BetterFit`.
    """

    surface: Surface
    best: Point
    minima: Sequence[Point]
    limit: float
    watchful: bool

    def ends(self, measure: Measure, lowest: float, highest: float) -> tuple[End, End]:
        """The measure is followed no further than `lowest` and `highest`."""
        return self._end(measure, -1, lowest), self._end(measure, 1, highest)

    def _end(self, measure: Measure, sign: int, farthest: float) -> End:
        floor = self.best.cost if self.watchful else -math.inf
        end = Profile(self.surface, self.best, measure, self.limit, floor).end(sign, farthest)
        followed = self.best.cost
        for rival in self.minima:
            room = self.limit - 2 * (rival.cost - self.best.cost)
            if room <= 0 or end.reason in ("open", "lost"):
                break
            beyond = sign * (measure(rival.position)[0] - end.value)
            is_outside = beyond > SAME_FIT
            if is_outside or (math.isfinite(beyond) and rival.cost > followed + SAME_FIT):
                followed = rival.cost
                other = Profile(self.surface, rival, measure, room, floor).end(sign, farthest)
                if sign * (other.value - end.value) > 0:
                    end = replace(other, is_detached=is_outside or end.is_detached)
        return end
