"""What a zero means to a model that has no zeros, such as one of logarithms: a size too small to detect.

A likelihood, and a simulation or forecast that writes small sizes as zero, use `detection_limit`, unless the user gave
a limit. A zero then gets the probability of lying below it. A model that gives every whole count the probability of
rounding to it (see `are_whole`) knows its limit to be one half, and needs no rule.

Whatever needs one number in place of a zero uses `zero_substitute`. That is a logarithmic axis or score, a starting
value, a floor under a variance, and the treatment that the user chooses as "half-minimum".
"""

import numpy as np

from gradmatch.core.arrays import Floats

# Multiples of a third are written as 0.333, 0.667 and so on, so their ratios are whole only to a few digits. A value
# that was not rounded comes this close to a multiple one time in fifty, so several values hardly ever do.
_MULTIPLE_TOLERANCE = 0.01
# The rounding of arithmetic, with room for values that were stored in single precision.
_WHOLE_TOLERANCE = 1e-6
_LARGEST_WHOLE = 1e15  # not far above it, every floating-point number is whole
_FEW = 10  # with more in every count, whole numbers and zeros play no part, and the unit of the counts must not matter


def detection_limit(values: Floats) -> float:
    """The size that a zero lies below. Missing values are ignored, and it is infinite if no value is above zero.

    If all values are multiples of the least, they were rounded to it, as when whole animals are divided by a volume.
    Any size above half of it would then have been seen. Otherwise the limit is the least value above zero, which is
    its maximum-likelihood estimate: the chance of each zero grows with the limit, and no value seen can lie below it.
    """
    positive = values[values > 0]
    least = float(positive.min(initial=np.inf))
    multiples = positive / least
    rounded = np.allclose(multiples, np.round(multiples), rtol=0, atol=_MULTIPLE_TOLERANCE)
    return least / 2 if rounded else least


def zero_substitute(values: Floats) -> float:
    """Half the least value above zero, or NaN if there is none.

    That is the middle of the range between zero and the least value seen, and it is never above `detection_limit`.
    """
    positive = values[values > 0]
    return float(positive.min()) / 2 if positive.size else np.nan


def are_whole(values: Floats) -> bool:
    """Whether all are whole numbers, to the rounding of arithmetic. A tiny density is not a whole zero."""
    return not (np.abs(values - np.round(values)) > _WHOLE_TOLERANCE * np.minimum(np.abs(values), 1)).any()


def are_unscaled(values: Floats) -> bool:
    """Whether they are exactly whole and have no common factor, which counts that were scaled up would have."""
    whole = values.max() < _LARGEST_WHOLE and (values == np.round(values)).all()
    return bool(whole and np.gcd.reduce(values.astype(np.int64)) == 1)


def are_few_individuals(values: Floats) -> bool:
    """Whether an error made for whole counts, such as the negative binomial, is worth trying."""
    return bool(values.min() < _FEW) and are_unscaled(values)
