"""Finding a peer's cheapest search setting for a recall, in few measurements.

A setting is an `effort` (probes, beam width), with which recall rises, and a variant (such as how
many candidates are re-ranked), in which the time for a given recall has one minimum.
"""

import math
from collections.abc import Callable, Sequence

from . import curve
from .store import Record

Measure = Callable[[Record], Record]

GIVE_UP_FACTOR = 1.3
NOISE_FACTOR = 1.05
PLATEAU_GAIN = 0.04
CAPPING_PARAMETERS = {"shortlist", "widen"}


def bracket(
    measure: Measure,
    efforts: Sequence[float],
    start: Record,
    recall: float,
    give_up_seconds: float = math.inf,
) -> list[Record]:
    """Step from the setting `start` until neighbouring efforts lie either side of `recall`."""
    step = min(range(len(efforts)), key=lambda i: abs(efforts[i] - start["effort"]))
    points = [measure(start | {"effort": efforts[step]})]
    while points[0]["recall"] >= recall and step > 0:
        step -= 1
        points.insert(0, measure(start | {"effort": efforts[step]}))
    if points[-1]["recall"] >= recall:
        return points
    for effort in efforts[step + 1 :]:
        if points[-1]["recall"] >= recall or points[-1]["seconds"] > give_up_seconds:
            break
        if start.keys() & CAPPING_PARAMETERS and _has_stalled(points, recall):
            break
        points.append(measure(start | {"effort": effort}))
    return points


def _has_stalled(points: Sequence[Record], recall: float) -> bool:
    """Whether the variant has capped recall: the last three efforts gained less than is left."""
    if len(points) < 4:
        return False
    gain, gap = points[-1]["recall"] - points[-4]["recall"], recall - points[-1]["recall"]
    return bool(gain < min(PLATEAU_GAIN, gap))


def tune(
    measure: Measure,
    efforts: Sequence[float],
    variants: Sequence[Record],
    start: Record,
    recall: float,
    give_up_seconds: float = math.inf,
) -> Record:
    """Walk both ways along `variants` from `start` while that helps; return the best setting.

    Variants are ordered by rising accuracy. `start` comes back if none reaches `recall`.
    """
    best, best_seconds, effort = start, math.inf, start["effort"]

    def is_promising(variant: Record) -> bool:
        nonlocal best, best_seconds, effort
        first = variant | {"effort": effort}
        limit = min(GIVE_UP_FACTOR * best_seconds, give_up_seconds)
        points = bracket(measure, efforts, first, recall, limit)
        seconds = curve.seconds_at(points, recall)
        reaching = curve.cheapest_reaching(points, recall)
        if reaching and seconds < best_seconds:
            best, best_seconds = reaching["setting"], seconds
        # Until one reaches the recall, each variant goes on from just below where the last gave up.
        effort = (best if best_seconds < math.inf else points[-2:][0]["setting"])["effort"]
        return seconds <= NOISE_FACTOR * best_seconds and points[0]["seconds"] <= give_up_seconds

    middle = next(i for i, variant in enumerate(variants) if variant.items() <= start.items())
    for direction in (variants[middle:], variants[:middle][::-1]):
        for variant in direction:
            if not is_promising(variant):
                break
    return best
