"""What a refinement assumes about the counts and the population."""

from dataclasses import dataclass

from gradmatch.core.checks import number, one_of
from gradmatch.core.errors import InputError
from gradmatch.dynamics.spread import MOST_SPREAD

ERRORS = ("negative-binomial", "poisson", "normal")
_BIRTH_FORMS = {
    "ricker": "births near a Ricker curve",
    "general": "births near a general humped curve",
    "free": "births of no textbook form",
}


@dataclass(frozen=True)
class Assumptions:
    """The arguments of `refine`, where None leaves one to be chosen; and the likeliest form of births, once found."""

    error: str | None = None
    slips: bool | None = None
    demographic_noise: bool | None = None
    correlated_noise: bool | None = None
    delay_spread: bool | float | None = None
    birth_form: str | None = None

    def __post_init__(self) -> None:
        if self.error is not None:
            object.__setattr__(self, "error", one_of(self.error, "error", ERRORS))
        for name in ("slips", "demographic_noise", "correlated_noise"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True, False, or None to choose it, not {getattr(self, name)!r}.")
        if not isinstance(self.delay_spread, bool | None):
            spread = number(self.delay_spread, "delay_spread", at_least=0, at_most=MOST_SPREAD)
            object.__setattr__(self, "delay_spread", spread or False)

    def describe(self) -> list[str]:
        """In words, those that are settled."""
        spread = f"a delay spread of {self.delay_spread:.3g}" if self.delay_spread else "a fixed delay"
        words = [
            self.error and f"{self.error.replace('-', ' ').replace('poisson', 'Poisson')} counts",
            self.slips is not None and ("some slips" if self.slips else "no slips"),
            self.demographic_noise is not None and "no " * (not self.demographic_noise) + "demographic noise",
            self.correlated_noise is not None and ("lasting noise" if self.correlated_noise else "passing noise"),
            self.delay_spread is not None and ("a spread-out delay" if self.delay_spread is True else spread),
            self.birth_form and _BIRTH_FORMS[self.birth_form],
        ]
        return [word for word in words if word]
