"""The index and the trend in plain words, with a warning for anything doubtful."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gradmatch.censuses.monitoring.index import Index
from gradmatch.censuses.monitoring.limits import Errors
from gradmatch.censuses.monitoring.tables import AREA, LONG_RUN, SITES, STEEP, base_place
from gradmatch.core.summary import Fact, figure
from gradmatch.data.counts import first_few
from gradmatch.data.detection import are_whole

_VERDICTS = {
    "steep rise": f"A clear rise, of over {STEEP:.0%} a year",
    "rise": "A clear rise",
    "stable": f"Stable, to within {STEEP:.0%} a year",
    "uncertain": "Uncertain",
    "fall": "A clear fall",
    "steep fall": f"A clear fall, of over {STEEP:.0%} a year",
}
_FEW_SITES = 5  # with fewer, their spread is too unsure to stand for an area's
_DOMINANT = 0.5  # of the whole count
_MANY_ONES = 10  # a Poisson mean of 2 gives half as many zeros as ones, so no zero at all then has a chance under 1%
_THIN_BASE = 0.25  # of the sites in a usual year, which doubles the base's error
_UNLIKE = 2.6  # standard errors, which one scheme in a hundred passes by chance
_WILD = 5.0  # times a site's usual count: half of what a slipped digit would make it
_WILD_SCORE = 4.5  # standard deviations of the log, which one count in 300,000 passes by chance


def facts(index: Index, table: pd.DataFrame, trend: pd.DataFrame, base: float | None) -> Iterator[Fact]:
    def said(scope: str) -> str:
        row = trend.loc[scope]
        return f"{_VERDICTS[row.verdict]}: {row.percent:+.1f}% a year ({row.lower:+.1f}% to {row.upper:+.1f}%)."

    span = f"from {index.years[0]:.10g} to {index.years[-1]:.10g}"
    yield "Trend", f"{said(AREA)} That is {span}, in the area of which these sites are a sample."
    yield "At these sites", f"{said(SITES)} That is for their own total in those years, and for no other place."
    if LONG_RUN in trend.index:
        yield "In the long run", f"{said(LONG_RUN)} That allows for a chance run of good or bad years."
    last, first = table.dropna(subset="index").iloc[-1], index.years[base_place(index, base)]
    if last.year == first:
        last = table.dropna(subset="index").iloc[0]
    limits = f"{last['index']:.3g} in {last.year:.10g} ({last.lower:.3g} to {last.upper:.3g})"
    yield "Index", f"{limits}, where {first:.10g} is 1."


def described(index: Index) -> str:
    scheme = index.scheme
    first, last = scheme.dated(np.array([0, -1]))
    missed = f"; {1 - scheme.seen.mean():.0%} of the counts were missed" * (not scheme.seen.all())
    values = f"{int(scheme.seen.sum()):,} values of {scheme.name}"
    return f"{values} at {len(scheme.sites):,} sites, from {first} to {last}{missed}"


def notes(index: Index) -> Iterator[str]:
    scheme = index.scheme
    kinds = {
        "counted once or never": scheme.seen.sum(axis=1) < 2,
        "always zero": ~scheme.occupied & (scheme.seen.sum(axis=1) > 1),
    }
    parts = [f"{own.sum():,} {kind} ({first_few(scheme.named(own))})" for kind, own in kinds.items() if own.any()]
    if parts:
        yield f"Some sites show no change, and have no say in the index: {' and '.join(parts)}."
    if (missed := np.flatnonzero(~scheme.seen.any(axis=0))).size:
        yield f"No site was counted in {first_few(scheme.dated(missed))}, so there is no index then."


def warnings(errors: Errors, base: float | None) -> Iterator[str]:
    index, scheme = errors.index, errors.index.scheme
    if (apart := scheme.seen.any(axis=0) & ~index.linked).any():
        yield (
            f"There is no index for {first_few(scheme.dated(apart))}, and the trend leaves that out. No site that was "
            "counted then had a count above zero in the other years, so they cannot be compared."
        )
    if index.empty.any():
        yield (
            f"The index is zero in {first_few(scheme.dated(np.flatnonzero(index.linked)[index.empty]))}. Zero has no "
            f"logarithm, so the trend takes the sites to have held {figure(index.substitute)} in all, and is rough."
        )
    values = scheme.counts[scheme.seen]
    if not scheme.seen.all() and values.all() and are_whole(values) and (ones := (values == 1).sum()) >= _MANY_ONES:
        yield (
            f"{ones:,} counts are 1 and none is 0. If visits that found nothing were left out or left empty, enter "
            "them as 0. Otherwise the index hides losses and gains at small sites."
        )
    shares = index.means.sum(axis=1) / index.means.sum()
    if len(shares) < _FEW_SITES:
        yield f"Only {len(shares)} sites show a change, which is few to stand for an area."
    elif shares.max() > _DOMINANT:
        name = scheme.named(index.sites)[shares.argmax()]
        yield f"Site {name!r} holds {shares.max():.0%} of all that was counted, so the index mostly follows it."
    counted, place = index.seen.sum(axis=0), base_place(index, base)
    if counted[place] < _THIN_BASE * np.median(counted):
        yield (
            f"The base year, {index.years[place]:.10g}, rests on {counted[place]} of the sites, which widens the "
            "limits of every year's index. Choose another with base= (--base)."
        )
    if abs(score := errors.effort_score()) > _UNLIKE:
        yield (
            f"The sites that were counted most often did {'better' if score > 0 else 'worse'} than the others. Missed "
            f"counts are filled in from them, so the trend may be too {'high' if score > 0 else 'low'}."
        )
    yield from _wild_counts(errors)


def _wild_counts(errors: Errors) -> Iterator[str]:
    """Counts far above their site's median, once each is divided by the year's median change at all sites."""
    index = errors.index
    counts = np.where(index.seen & ~index.empty & (index.seen.sum(axis=1, keepdims=True) > 3), index.counts, np.nan)
    logs = pd.DataFrame(np.log(counts + index.substitute))
    misfit = logs.sub(logs.median(axis=1), axis=0)
    misfit = (misfit - misfit.median()).to_numpy()
    if np.isnan(misfit).all():
        return
    usual = (counts + index.substitute) / np.exp(misfit)
    own = pd.DataFrame(np.abs(misfit)).median(axis=1).to_numpy()[:, None]  # some sites swing more than most
    sd = np.sqrt((1.48 * np.fmax(np.nanmedian(np.abs(misfit)), own)) ** 2 + index.substitute / usual)
    sites, years = np.nonzero((misfit > np.log(_WILD)) & (misfit > _WILD_SCORE * sd))
    # Only a count that moves its year's index by a tenth is worth a search of the field notes.
    matters = (counts - usual)[sites, years] > 0.1 * index.counts.sum(axis=0)[years]
    names = index.scheme.named(index.sites)
    places = [
        f"{figure(float(counts[site, year]))} at {names[site]!r} in {index.years[year]:.10g}"
        for site, year in zip(sites[matters], years[matters], strict=True)
    ]
    if places:
        yield f"Check these counts, which are far above the usual at their sites: {first_few(places)}."
