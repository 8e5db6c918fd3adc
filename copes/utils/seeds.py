"""Every seed of a run, as a pure function of the run's seed and what it is for."""

import hashlib


def derive_seed(seed: int, purpose: str, *place: int) -> int:
    """Return 64 bits that depend on no generator's state, so a resumed run draws the same ones."""
    text = "/".join([str(seed), purpose, *map(str, place)])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")
