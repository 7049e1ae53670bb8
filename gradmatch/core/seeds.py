"""The one way to turn a `seed` argument into random numbers."""

import secrets

import numpy as np

from gradmatch.core.checks import whole_number


def resolve_seed(seed: int | None) -> int:
    """Return the seed to use and record: the one given, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole_number(seed, "seed")


def generator(seed: int | None, *stream: int) -> np.random.Generator:
    """A generator for one use of a seed. Different `stream` numbers are independent."""
    return np.random.default_rng(np.random.SeedSequence(resolve_seed(seed), spawn_key=stream))


def child_seed(seed: int, *stream: int) -> int:
    """A seed for one part of a larger job, independent of the other parts'."""
    return int(generator(seed, *stream).integers(2**53))
