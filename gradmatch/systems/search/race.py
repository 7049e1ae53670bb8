"""From starting values to the best mode: a race among the starts.

An easy fit is settled by the starts that gradient matching gives. Further ones are tried while the leader is in
doubt: it has not converged, a parameter has collapsed onto a bound, or its errors hold a pattern. A vague
parameter, or a hidden state, asks only that other starts agree.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gradmatch.core.arrays import Floats, Mask
from gradmatch.core.errors import FitError
from gradmatch.core.progress import stage
from gradmatch.core.summary import figure
from gradmatch.latent.solver import MOST_ROUNDS
from gradmatch.systems.problem.equations import Equations
from gradmatch.systems.search.first_guess import FirstGuess
from gradmatch.systems.search.gaps import with_gaps_guessed_again
from gradmatch.systems.search.misfit import is_suspect
from gradmatch.systems.search.modes import Mode, climb, holding_hidden_noise, onward
from gradmatch.systems.search.regridding import settle
from gradmatch.systems.search.starts import Start, first_starts, further_starts, nearby_lags

# In log-likelihood. Starts within the first have reached the same fit, and a mode within the second of the best has a
# twentieth of its support.
_SAME, _CLOSE = 1.0, 3.0
_LEVEL = 0.3  # what a search that has nearly settled may yet lose
_FAR = 4.0  # standard errors: nearer than that, a search returns to the mode
_LAP = 12  # rounds, after each of which a start that cannot catch up is dropped
_FIRST_LAPS = 4  # that a start is given to come near a mode, before the others have been tried
# A leader that is in doubt stands once so many starts have reached it. A hidden state gives false modes wide basins,
# so those must then come from at least so many starts.
_AGREEING, _LEAST_WITH_HIDDEN = 3, 12
# Further starts cost the more the longer the series, and have the less to add. They stop at these, or at so many nodes.
_FURTHER, _FURTHER_NODES = (2, 30), 30_000
_HELD_NOISE = 0.1  # of a scaled hidden state during the race, in the time that states take to change


class Found(NamedTuple):
    """The best mode, and whether the search is `sure` that none is better.

    `rivals` are the other modes that are nearly as good, each with how far its log-likelihood is behind. `highest`
    is the best log-likelihood of any point on the way, on a grid of so many `nodes`.
    """

    mode: Mode
    rivals: tuple[tuple[float, Mode], ...] = ()
    sure: bool = True
    warnings: tuple[str, ...] = ()
    highest: float = -np.inf
    nodes: int = 0


@dataclass
class _Race:
    """`modes` holds where each start ended, and `highest` the best log-likelihood of a point on the way."""

    equations: Equations
    first: FirstGuess
    modes: list[Mode] = field(default_factory=list)
    tried: int = 0
    highest: float = -np.inf

    @property
    def leader(self) -> Mode | None:
        """One that has converged keeps the lead against another that is level with it."""
        return max(self.modes, key=lambda mode: (mode.is_near, mode.score + _LEVEL * mode.converged), default=None)

    def agreeing(self, leader: Mode) -> int:
        return sum(abs(mode.score - leader.score) < _SAME for mode in self.modes)

    def run(self, start: Start) -> None:
        first, self.tried = self.first, self.tried + 1
        guess = first.states[first.grid.first]
        equations = replace(self.equations, pinned=start.pinned) if start.pinned else self.equations
        mode = climb(equations, first.grid, guess, first.states, start.unknowns, None, _LAP, start.cooling)
        if mode := self._pursued(mode, _FIRST_LAPS * _LAP):
            self.modes.append(mode)
            if start.pinned and mode is self.leader:
                self.modes += filter(None, [self._pursued(onward(mode, self.equations, _LAP), _FIRST_LAPS * _LAP)])

    def _pursued(self, mode: Mode | None, rounds: int) -> Mode | None:
        """Taken on, a lap at a time, while it may yet pass the leader or come close to it somewhere else."""
        leader, before, mode = self.leader, None, self._noted(mode)
        while mode and not mode.converged and mode.posterior.rounds < (MOST_ROUNDS if mode.is_near else rounds):
            if leader and leader.is_near:
                lead = leader.score - mode.score
                # What it may still gain: what its last round foresaw, and later a few times what its last lap did.
                hope = mode.posterior.iterate.distance if before is None else 3 * (mode.score - before)
                same = leader.converged and -_LEVEL < lead < _SAME and not _is_elsewhere(leader, mode)
                if same or lead > _CLOSE + max(hope, 0):
                    break
            before = mode.score
            mode = self._noted(onward(mode, rounds=mode.posterior.rounds + _LAP))
        return mode

    def _noted(self, mode: Mode | None) -> Mode | None:
        if mode and mode.is_near:
            self.highest = max(self.highest, mode.posterior.log_likelihood)
        return mode

    def finish(self) -> None:
        """Give all their rounds to the best two that are ahead but have not settled."""
        for mode in sorted(self.modes, key=lambda each: -each.score)[:2]:
            if (leader := self.leader) and (not leader.is_near or mode.score > leader.score + _SAME):
                self.modes[self.modes.index(mode)] = self._pursued(mode, MOST_ROUNDS) or mode

    def is_settled(self) -> bool:
        leader, hidden = self.leader, bool(self.first.hidden.any())
        if leader is None or not leader.is_near:
            return False
        if (agreeing := self.agreeing(leader)) >= _AGREEING and self.tried >= _LEAST_WITH_HIDDEN * hidden:
            return True
        return agreeing >= (_AGREEING if leader.vague else 1 + hidden) and not _in_doubt(leader)


def _in_doubt(mode: Mode) -> bool:
    return not mode.converged or mode.collapsed or is_suspect(mode)


def find_mode(first: FirstGuess, rng: np.random.Generator) -> Found:
    """If the process noise of a hidden state cannot be estimated, the mode's model has it as given."""
    rates = zip(first.equations.scales.rate.items(), first.hidden, strict=True)
    variances = {name: _HELD_NOISE**2 * rate for (name, rate), hidden in rates if hidden}
    race = _Race(holding_hidden_noise(first.equations, variances), first)
    with stage("Fitting states and parameters"):
        starts = first_starts(first, rng)
        for start in starts:
            race.run(start)
        further = further_starts(first, starts, rng)
        for _ in range(int(np.clip(_FURTHER_NODES // len(first.grid), *_FURTHER))):
            if race.is_settled():
                break
            race.run(next(further))
        race.finish()
        centre = None
        while (leader := race.leader) and (centre is None or leader.score > centre.score + _SAME):
            centre = leader
            for start in nearby_lags(first, leader.posterior.params):
                race.run(start)
        if (best := race.leader) is None:
            raise FitError(
                "The search broke down from every start. Check the signs in the equations, bound the parameters that "
                "must be positive (lower = 0), give starts where you can, or try a simpler model."
            )
        found = _verdict(race, best)
        if best.equations.pinned:  # it was let go and led nowhere better, so only its curvature is to be found again
            loose = onward(best, race.equations, rounds=0) or best
            best = replace(loose, posterior=replace(loose.posterior, converged=best.converged))
        best = with_gaps_guessed_again(best)
        if race.equations is not first.equations:
            freed = onward(best, first.equations)
            best = freed if freed and freed.converged else best
        return found._replace(
            mode=settle(best, refine=first.layout.coarse == 1), highest=race.highest, nodes=len(first.grid)
        )


def _far(mode: Mode, other: Mode) -> Mask:
    """Which of the other's unknowns are many standard errors away."""
    se = mode.posterior.se
    if (pinned := mode.equations.pinned) and mode.equations.at_least_delay:  # which has no standard error of its own
        se = np.where(np.arange(len(se)) == pinned[0], other.posterior.se, se)
    return np.abs(other.posterior.params - mode.posterior.params) > _FAR * se


def _is_elsewhere(mode: Mode, other: Mode) -> bool:
    """A delay of zero is always worth knowing about, however sure the curvature is of another."""
    return mode.equations.pinned != other.equations.pinned or bool(_far(mode, other).any())


def _verdict(race: _Race, best: Mode) -> Found:
    # A search that never settled is doubted, but not if it is ahead even so.
    close = [mode for mode in race.modes if mode.score > best.score + (-_CLOSE if mode.converged else _SAME)]
    others = sorted((mode for mode in close if mode is not best), key=lambda mode: -mode.score)
    warnings = [_other_fit(best, mode) for mode in others if _far(best, mode).any()][:1]
    sure = not others or others[0].score < best.score + _CLOSE
    if best.converged and race.agreeing(best) == 1 and race.tried > _AGREEING and _in_doubt(best):
        sure = False
        warnings.append(
            f"The {race.tried} starts of the search ended far apart, and only one reached this fit, so there may be a "
            "better one. Try another seed, give the parameters starts or bounds, or simplify the model."
        )
    return Found(
        best,
        tuple(
            (max(best.score - mode.score, 0.0), mode) for mode in others if mode.converged and _is_elsewhere(best, mode)
        ),
        sure,
        tuple(warnings),
    )


def _other_fit(best: Mode, other: Mode) -> str:
    equations, far = best.equations, _far(best, other)
    values: Floats = other.posterior.params.round(4) * equations.units
    moved = {name: values[part][far[part]] for name, part in equations.slices.items() if far[part].any()}
    changes = [
        f"{name} is {'different' if name in equations.spaces else figure(float(value[0]))}"
        for name, value in moved.items()
    ]
    standing = "nearly as good" if other.converged else "perhaps better, but did not converge"
    return (
        f"Another fit is {standing}, in which {', '.join(changes)}. Only the intervals of the parameters allow for "
        "it. Rule one of the two out with a bound, if you can."
    )
