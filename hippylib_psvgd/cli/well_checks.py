"""Refuse wells and pumps that could be read in two ways, or that do not fit the aquifer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..readers import codes
from ..readers.observations import Observations, first_repeated
from ..readers.text import box_text, lines_text, plural, point_text
from ..readers.units import check_agreement

_NOISES_OFF = 5  # Noise alone does not put a value so many deviations out of range.
_DEVIATIONS_OFF = 3  # Nor does the prior allow a transmissivity so far below its median.
_FEWEST_TO_AGREE = 8  # Nor does noise put so many out of range, all on one side.


def check_tables(wells: Observations | None, pumps: Observations | None, sign: str | None) -> None:
    check_agreement([stated for read in (wells, pumps) if read for stated in read.lengths])
    if wells:
        wells.table.refuse_codes(wells.value_column, np.abs(wells.values) >= codes.HUGE)
    if wells and (rows := first_repeated([*map(tuple, wells.table.rows)])):
        raise wells.table.error(
            rows,
            "the same row is repeated, and would count as often. Delete the copies; or, if they "
            "are separate readings, add a column that tells them apart, such as their date.",
        )
    if pumps and sign is None and np.any(pumps.values < 0):
        raise pumps.table.error(
            np.flatnonzero(pumps.values < 0),
            "the rate is negative, and its sign may mean either. If it extracts water, as in "
            "MODFLOW, pass --extraction-sign negative; if it injects, --extraction-sign positive.",
        )


def on_mesh(read: Observations, mesh: Any) -> Observations:
    """Move the points that lie just outside the mesh onto its boundary; refuse any others."""
    from ..problems._domain import extent, snaps

    points, gaps, box = read.points.copy(), {}, box_text(*extent(mesh))
    for row, gap, place in snaps(mesh, read.points, read.rounding):
        if place is None:
            raise read.table.error(
                row,
                f"the point {point_text(points[row])} lies outside the mesh, which spans {box}. "
                f"It is {gap:.3g} from the boundary.",
            )
        points[row], gaps[read.table.lines[row]] = place, gap
    if not gaps:
        return read
    note = (
        f"{read.table.path}: moved {plural(len(gaps), 'point')} onto the mesh's boundary, by at "
        f"most {max(gaps.values()):.2g}: {lines_text([*gaps])}."
    )
    return replace(read, points=points, notes=(*read.notes, note))


def check_range(
    wells: Observations, model: Any, noise: Any, heads: dict[str, float], inflows: Any
) -> None:
    """Refuse values that no plausible parameter explains: codes, depths, another datum or unit.

    Only a source lifts the head above the highest fixed one, and only a sink lowers it below the
    lowest, by an amount that goes as 1 / transmissivity. `noise` is 0 if it is not known.
    """
    low, high, values = min(heads.values()), max(heads.values()), wells.values
    effect, factor = 0.0, np.exp(min(_DEVIATIONS_OFF * model.matern.deviation, 20))
    if np.any(inflows) and np.any((values < low) | (values > high)):
        doubled = model.prior.mean.copy()
        doubled += np.log(2)
        effect = 2 * np.abs(model.predict(model.prior.mean) - model.predict(doubled)).max()
    too_low = low - effect * (factor if inflows.min() < 0 else 1) - values
    too_high = values - high - effect * (factor if inflows.max() > 0 else 1)
    slack = np.maximum(high - low, _NOISES_OFF * noise)
    if len(values) >= _FEWEST_TO_AGREE and max(too_low.min(), too_high.min()) > 0:
        slack = 0
    if len(far := np.flatnonzero(np.maximum(too_low, too_high) > slack)):
        sources = (
            " If pumping or recharge does move the head so far, check their sizes and signs, and "
            "lower --transmissivity or raise --prior-deviation."
        )
        raise wells.table.error(
            far,
            f"the value {values[far[0]]:.12g} lies far outside the fixed heads, {low:.12g} to "
            f"{high:.12g}{', as do the others' * (len(far) > 1)}. If it is a code for no data, "
            "empty the cell. If it is a depth, or has another datum or unit, convert it to a "
            "head. If the fixed heads are wrong, set them with --head "
            f"NAME=VALUE.{sources * bool(np.any(inflows))}",
        )
