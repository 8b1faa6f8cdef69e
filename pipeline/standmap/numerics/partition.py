"""Compact groups of equal size, among points of any dimension."""

import numpy as np

from standmap.arrays import Floats, Integers


def split_evenly(points: Floats, count: int) -> Integers:
    """Each point's group, made by cutting across the widest axis again and again."""
    labels = np.empty(len(points), dtype=np.intp)
    pending = [(np.arange(len(points)), 0, min(count, len(points)))]
    while pending:
        members, first, parts = pending.pop()
        if parts == 1:
            labels[members] = first
            continue
        widths = points[members].std(axis=0)
        # Standardised axes tie, and rounding must not choose among them.
        along = points[members, np.argmax(widths >= (1 - 1e-9) * widths.max())]
        members = members[np.argsort(along, kind="stable")]
        half = parts // 2
        cut = len(members) * half // parts
        pending += [(members[:cut], first, half), (members[cut:], first + half, parts - half)]
    return labels
