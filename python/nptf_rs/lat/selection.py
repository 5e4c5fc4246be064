"""Event classes and types, and which photons they leave when cuts are combined."""

from typing import Any

from ..arguments.messages import check_choice
from ..arguments.values import whole_number

CLASSES = {
    "source": 128,
    "clean": 256,
    "ultraclean": 512,
    "ultracleanveto": 1024,
    "sourceveto": 2048,
}
TYPES = {
    "front": 1,
    "back": 2,
    **{f"psf{i}": 4 << i for i in range(4)},
    **{f"edisp{i}": 64 << i for i in range(4)},
}
# A photon has one type of each set.
PARTITIONS = (3, 60, 960)
ALL_TYPES = sum(PARTITIONS)


def bits_of(given: Any, known: dict[str, int], kind: str) -> int | None:
    """From gtselect's number, a name of Pass 8, or a list of them."""
    if given is None:
        return None
    total = 0
    for each in given if isinstance(given, list | tuple) and given else [given]:
        if isinstance(each, str):
            check_choice(kind, each.lower(), known)
        total |= (
            known[each.lower()] if isinstance(each, str) else whole_number(each, kind, 1, 2**31)
        )
    return total


def _single_bits(mask: int) -> list[int]:
    return [1 << place for place in range(mask.bit_length()) if mask >> place & 1]


def _contains(wider: int, narrower: int) -> bool:
    """The classes up to ultracleanveto are nested. sourceveto lies between source and that."""
    if 2048 in (wider, narrower) and wider != narrower:
        return wider <= 128 or narrower == 1024
    return wider == narrower or wider < narrower <= 1024


def classes_left(masks: list[int]) -> frozenset[frozenset[int]]:
    """A photon must have a class of each inner set. Nothing in them is needless."""
    cuts = {
        frozenset(b for b in bits if not any(a != b and _contains(a, b) for a in bits))
        for bits in map(_single_bits, masks)
    }

    def implies(one: frozenset[int], other: frozenset[int]) -> bool:
        return one != other and all(any(_contains(a, b) for a in other) for b in one)

    return frozenset(cut for cut in cuts if not any(implies(one, cut) for one in cuts))


def types_left(masks: list[int]) -> int:
    """Every type that a photon can still have. A mask across sets is kept as it is."""
    left = ALL_TYPES
    for mask in masks:
        if not any(mask & whole == whole for whole in PARTITIONS):
            left &= mask | sum(whole for whole in PARTITIONS if not mask & whole)
    return left


def class_words(cuts: frozenset[frozenset[int]]) -> str:
    names = {bit: f"{name} ({bit})" for name, bit in CLASSES.items()}
    parts = (" or ".join(names.get(bit, str(bit)) for bit in sorted(cut)) for cut in cuts)
    return f"the event class {' and '.join(sorted(parts))}" if cuts else "every event class"


def type_words(left: int) -> str:
    names = {bit: name for name, bit in TYPES.items()}
    cuts = [left & whole for whole in PARTITIONS if left & whole != whole]
    parts = (" or ".join(names[bit] for bit in _single_bits(cut)) or "none" for cut in cuts)
    return f"the event type {' and '.join(parts)} ({sum(cuts)})" if cuts else "every event type"
