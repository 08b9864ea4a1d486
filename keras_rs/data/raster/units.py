"""Brings values from one file's scale and offset to another's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

# Values overrule the likelier reading only if the other lies this many times nearer to the target's.
_DOUBT = math.log(16)


class Scaling(NamedTuple):
    """`value * scale + offset`. As a band's tags, it leads from stored to physical values."""

    scale: float = 1.0
    offset: float = 0.0

    def then(self, other: "Scaling") -> "Scaling":
        """This scaling followed by `other`."""
        return Scaling(self.scale * other.scale, self.offset * other.scale + other.offset)

    def inverse(self) -> "Scaling":
        """The scaling that undoes this one."""
        return Scaling(1 / self.scale, -self.offset / self.scale)

    @property
    def is_identity(self) -> bool:
        """Whether it changes nothing beyond the rounding of a tag."""
        return math.isclose(self.scale, 1, rel_tol=1e-6) and abs(self.offset) < 1e-9

    @property
    def flags(self) -> str:
        """As a user would type it."""
        return f"--scale {self.scale:g} --offset {self.offset + 0:g}"


class Units(NamedTuple):
    """Each band's tags, and the rough size of the values if it is known."""

    tags: Sequence[Scaling]
    level: float | None

    @property
    def is_tagged(self) -> bool:
        """Whether any band says that its values are not physical ones."""
        return not all(tag.is_identity for tag in self.tags)


def conversion(file: Units, target: Units, given: Scaling, trained: Scaling) -> tuple[Scaling, ...]:
    """Per band, what brings a file's values to the target's before `given` is applied; or nothing.

    The target's files were read with `trained`, after which their values had the size `target.level`.
    Tags on both sides settle the matter. A file without tags may hold physical values, or may have lost
    its tags; the first is assumed unless the size of its values says otherwise.
    """
    if not given.is_identity and given != trained:
        return ()  # The user has taken over.
    by_tags = [_between(own, theirs) for own, theirs in zip(file.tags, target.tags, strict=True)]
    as_stored, left_out = [Scaling()] * len(by_tags), trained if given.is_identity else Scaling()
    readings = [
        (doubt + more, tuple(scaling.then(last) for scaling in scalings))
        for doubt, scalings in ((0.0, by_tags), (_DOUBT, as_stored))
        for more, last in ((0.0, Scaling()), (_DOUBT, left_out))
    ]

    def misfit(reading: tuple[float, tuple[Scaling, ...]]) -> float:
        doubt, scalings = reading
        if not (file.level and target.level):
            return doubt
        level = file.level * max(abs(scaling.scale * given.scale) for scaling in scalings)
        return doubt + abs(math.log(level / target.level))

    _, best = readings[1] if file.is_tagged and target.is_tagged else min(readings, key=misfit)
    return () if all(scaling.is_identity for scaling in best) else best


def _between(own: Scaling, theirs: Scaling) -> Scaling:
    return Scaling(own.scale / theirs.scale, (own.offset - theirs.offset) / theirs.scale)
