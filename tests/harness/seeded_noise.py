"""Noise that repeats, for tests and audits. It replaces the sampler in this process; the product has no seed."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from smr_client.disclosure import noise
from smr_common.arrays import Ints


@contextmanager
def seeded_noise(seed: int, factor: float = 1.0) -> Iterator[None]:
    """`factor` multiplies the noise that the product asks for."""
    generator = np.random.default_rng(seed)

    def draw(centres: Ints, scale: float) -> Ints:
        return centres + np.rint(generator.normal(0.0, factor * scale, len(centres))).astype(np.int64)

    with patch.object(noise, "discrete_gaussian", draw):
        yield
