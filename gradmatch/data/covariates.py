"""Doubtful covariates: wild values, codes for a missing value, and too few values to cover the counts.

A covariate is judged by its knots, the values at which its course bends. Further rows along the same course then
change nothing. `simulations/accuracy/inputs/doubtful_inputs.py` measures the false alarms and the power.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import stdtrit

from gradmatch.core.arrays import Floats, Indices, Mask
from gradmatch.data.counts import Counts, first_few
from gradmatch.data.outliers import MAX_WILD, MIN_COUNTS, name_row

# What field sheets, loggers and climate files write for "not measured".
_CODE = re.compile(r"-?(99+(\.9+)?|888+|777+|3276[78]|1e\+[23]\d|9\.9+e\+\d+|9\.96921\d*e\+36)|-(9(\.99+)?|88|77)")
_CODE_MARGIN = 0.5  # of the range of the other values: a humidity of 99 beside 98 is a measurement
_FALSE_ALARM_RATE = 0.002  # for each covariate, if its steps were normal
_MIN_STEPS = 5.0  # typical steps beyond both neighbours: seven standard deviations of independent values
_MIN_LARGEST = 2.5  # times the largest other step, which keeps quiet where the tails are heavy
_MIN_LOG_STEPS = 3.0  # the same on the log scale, on which a flood or a downpour is ordinary
_SKEWED = 2.5  # the largest value over the median; an even spread that starts from zero gives 2
_INTERMITTENT = 0.2  # of the knots are zero in pulses and rain, whose sizes are then judged without the zeros
_LEAST_GIVEN = 0.5  # of the counts have a value of their own, unless the covariate is mostly empty
_BARE_END, _BARE_MIDDLE = 0.1, 0.25  # of a group's counts. A line across a gap guesses less than a constant beyond it
# Counts in a row. Where a fifth are missed at random, three have a chance of 1 in 125, so they matter only if they are
# a third of their series; five have a chance of 1 in 3,000.
_LEAST_BARE, _MANY_BARE = 3, 5
_SETTINGS = 3  # values of a covariate that the experimenter sets, such as off, low and high


def covariate_warnings(
    clock: Counts,
    covariates: Mapping[str, Floats],
    counted: Mask,
    *,
    held: tuple[str, ...] = (),
    fate: str = "Its values there are guessed from the nearest ones",
) -> list[str]:
    """`covariates` have a value or NaN for each row of `clock`, and `counted` marks the rows that have a count.

    Those that are `held` keep each value until the next. `fate` says what the method does where one has no value.
    """
    warnings, counts = [], clock._take(counted)
    counts = counts._take(~counts._repeats())
    for name, values in covariates.items():
        warnings += value_warnings(clock, name, values, held=name in held)
        if bare := [*_uncovered(_given(clock, values), counts, name in held)]:
            warnings.append(
                f"The covariate {name!r} {first_few(bare)}. {fate}, so its effect may be wrong by more than its "
                "interval. Fill it in, or leave out those counts."
            )
    return warnings


def value_warnings(
    clock: Counts, name: str, values: Floats, *, held: bool = False, only_codes: bool = False, is_state: bool = False
) -> list[str]:
    """One warning of any codes in a column that may be negative, and one of any other wild values.

    A state can start from anywhere and move quickly, so its values are wild only beyond the range of the rest.
    """
    given, warnings = _given(clock, values), []
    coded = _codes(given.count)

    def named(rows: Counts) -> str:
        return "it is " + first_few(
            [f"{x:.10g} {name_row(rows, k)} (row {rows._row(k)})" for k, x in enumerate(rows.count)]
        )

    if coded.any():
        warnings.append(
            f"{name!r} seems to hold a code for a missing value: {named(given._take(coded))}. It was used as a "
            "measurement. Leave such cells empty, or NaN."
        )
    knots = given._take(~coded) if held else _knots(given._take(~coded))
    knots = knots._take(knots._firsts() | (np.diff(knots.count, prepend=np.nan) != 0))
    if len(knots) and not only_codes and (found := _wild(knots) | _shifted(knots)).any():
        rest = knots.count[~found]
        if is_state and not (found := found & ((knots.count < rest.min()) | (knots.count > rest.max()))).any():
            return warnings
        warnings.append(
            f"{name!r} looks wild: {named(knots._take(found))}. Otherwise it runs from {rest.min():.4g} to "
            f"{rest.max():.4g}. Nothing was dropped, and one such value can decide an estimate. Check it against your "
            "records, and correct a slip or leave its cell empty."
        )
    return warnings


def _given(clock: Counts, values: Floats) -> Counts:
    given = clock._with(count=values)._take(np.isfinite(values))
    return given._take(~given._repeats() | (np.diff(given.count, prepend=np.nan) != 0))


def _codes(values: Floats) -> Mask:
    distinct = np.unique(values)
    ends = np.union1d(distinct[:MAX_WILD], distinct[-MAX_WILD:])
    codes = np.array([value for value in ends.tolist() if _CODE.fullmatch(f"{value:.7g}")])
    if (rest := np.setdiff1d(distinct, codes)).size:
        beyond = np.abs(codes - np.clip(codes, rest[0], rest[-1])) / (np.ptp(rest) or np.inf)
        # A code of one or two digits may well be measured, so it must lie further out.
        far = beyond > _CODE_MARGIN * np.where(np.abs(codes) < 10, 4, 1 + (codes > 0))
        codes = codes[far | ((codes < -10) & (rest[0] >= 0)) | ((np.abs(codes) > 100) & (len(rest) == 1))]
    return np.isin(values, codes)


def _knots(given: Counts) -> Counts:
    """Without the rows that lie on the line through their neighbours. Beyond its ends a series stays level."""
    if not len(given):
        return given
    steps = np.diff(given.time)
    slopes = np.r_[0, np.diff(given.count) / np.where(given._firsts()[1:] | (steps == 0), np.inf, steps), 0]
    return given._take(~np.isclose(slopes[1:], slopes[:-1], rtol=1e-6, atol=0))


def _wild(knots: Counts) -> Mask:
    """Rosner's test, as for counts: the most prominent values are set aside together, and judged by the rest."""
    series, found = np.cumsum(knots._firsts(), dtype=np.intp), np.zeros(len(knots), bool)
    pulsed = np.mean(knots.count == 0) >= _INTERMITTENT
    rows = np.flatnonzero((knots.count != 0) | ~pulsed)
    rows = rows[np.bincount(series[rows])[series[rows]] > 2]
    values, series = knots.count[rows], series[rows]
    if len(values) < MIN_COUNTS or len(np.unique(values)) < (MIN_COUNTS if pulsed else _SETTINGS + 1):
        return found
    first, last = np.searchsorted(series, series), np.searchsorted(series, series, "right") - 1
    window = np.clip(np.arange(len(rows)) - 2, first, np.maximum(last - 4, first))[:, None] + np.arange(5)
    window = np.where(window > last[:, None], window - (last - first + 1)[:, None], window)
    ranked = np.argsort(-np.abs(values - np.median(values[window], axis=1)), kind="stable")
    for number in range(min(MAX_WILD, max(1, len(rows) // 8)), 0, -1):
        if _stand_out(values, series, ranked[:number]):
            found[rows[ranked[:number]]] = True
            break
    return found


def _shifted(knots: Counts) -> Mask:
    """A value that is constant in its group, but for the one place where its decimal point has slipped."""
    found = np.zeros(len(knots), bool)
    if len(knots) == 3 and knots._firsts().sum() == 1 and knots.count[0] == knots.count[2] not in (0, 1):
        found[1] = np.isclose(knots.count[1] / knots.count[0], [0.1, 10, 100]).any()
    return found


def _stand_out(values: Floats, series: Indices, suspects: Indices) -> bool:
    kept = np.delete(np.arange(len(values)), suspects)
    around = kept[np.clip(np.searchsorted(kept, suspects)[:, None] + [-1, 0], 0, len(kept) - 1)]
    around = np.where(series[around] == series[suspects, None], around, around[:, ::-1])

    def spikes(scale: Floats) -> tuple[Floats, Floats]:
        """How far each suspect lies beyond both its neighbours, and the steps between the other values."""
        nearest = np.clip(scale[suspects], scale[around].min(axis=1), scale[around].max(axis=1))
        return scale[suspects] - nearest, np.abs(np.diff(scale[kept]))[np.diff(series[kept]) == 0]

    spike, steps = spikes(values)
    if not steps.any():
        return False
    # Neighbouring steps share a value, which leaves about two thirds of the degrees of freedom.
    critical = max(_MIN_STEPS, -stdtrit(2 * len(steps) / 3, _FALSE_ALARM_RATE / (2 * len(values))))
    far = np.abs(spike) > max(critical * np.sqrt(np.mean(steps**2)), _MIN_LARGEST * steps.max())
    if values[kept].min() >= 0 and far.all():
        # Unless they are skewed, an offset keeps values near zero, as in winter, from passing for a wide scatter.
        low, middle, top = np.quantile(values[kept], [0.25, 0.5, 1])
        spike, steps = spikes(np.log(np.maximum(values, 0) + (1e-3 * top if top > _SKEWED * middle else low or middle)))
        far &= (spike < 0) | (spike > _MIN_LOG_STEPS * np.sqrt(np.mean(steps**2)))
    return bool(far.all())


def _uncovered(given: Counts, counts: Counts, held: bool) -> Iterator[str]:
    """Where a covariate leaves counts without a value, as clauses."""

    def by_group(rows: Counts) -> dict[str, slice]:
        return {"" if rows.group is None else str(rows.group[each.start]): each for each in rows._slices()}

    knots = _knots(given)
    if not len(knots):  # it is constant in each group, as a treatment is
        return
    own, bends, thin = by_group(given), by_group(knots), np.zeros(2, int)
    is_setting = len(np.unique(knots.count)) <= _SETTINGS
    for label, rows in by_group(counts).items():
        if label not in own:
            continue
        time, values, due = given.time[own[label]], given.count[own[label]], counts.time[rows]
        # A control stays at zero, and a dose may be given once, or only on the days around each pulse.
        if (label not in bends and (is_setting or held or not values.any())) or (is_setting and _rests(values)):
            continue
        bent = bends.get(label, slice(0))
        usual = 0.0 if held or len(steps := np.diff(knots.time[bent])) < _LEAST_BARE else float(np.median(steps))
        if (stretch := _bare_stretch(time, due, usual, held)) is not None:
            start, end = (rows.start + k for k in stretch)
            first, last = (counts._when(counts.time[k]) for k in (start, end))
            yield (
                f"has no value for {end - start + 1} of the {len(due)} counts{f' of group {label!r}' * bool(label)}, "
                f"from {first} (row {counts._row(start)}) to {last}"
            )
        elif not (held or _is_scheduled(time, knots.time[bent], knots.count[bent])):
            thin += len(np.unique(np.searchsorted((due[1:] + due[:-1]) / 2, time))), len(due)
    if thin[0] < _LEAST_GIVEN * thin[1]:
        yield f"is mostly empty, with a value at or near only {thin[0]:,} of {thin[1]:,} counts"


def _rests(values: Floats) -> bool:
    return bool(values[0] == values[-1] == 0)


def _bare_stretch(time: Floats, due: Floats, usual: float, held: bool) -> tuple[int, int] | None:
    """The first and last of the most counts in a row that lie far from any value, if they are too many."""
    gap = np.where(np.isin(due, time), -1, np.searchsorted(time, due))
    sizes = np.bincount(gap + 1, minlength=len(time) + 2)[1:]
    lengths = np.r_[time[0] - due[0], np.diff(time) / 2, due[-1] - time[-1]]
    least = np.full(len(sizes), max(_BARE_MIDDLE * len(due), _MANY_BARE))
    least[[0, -1]] = np.clip(_BARE_END * len(due), _LEAST_BARE + (len(due) > 3 * _LEAST_BARE), _MANY_BARE)
    sizes = sizes * (lengths > usual) * (sizes >= least)
    if not (sizes := sizes[:1] if held else sizes).any():
        return None
    rows = np.flatnonzero(gap == sizes.argmax())
    return int(rows[0]), int(rows[-1])


def _is_scheduled(time: Floats, bends: Floats, values: Floats) -> bool:
    """Whether it was measured on a slower schedule of its own, and often enough that neighbours are alike."""
    if len(values) < MIN_COUNTS:
        return False
    return bool(np.diff(time).max() < 2.5 * np.median(np.diff(bends)) and np.mean(np.diff(values) ** 2) < values.var())
