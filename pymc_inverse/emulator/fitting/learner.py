"""From a `Kriging`'s settings and runs to each kernel's transform and hyperparameters."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .amplitudes import NEEDED_GAIN, Amplitude, best_amplitude
from .evidence import Evidence, Lesson
from .family import Member
from .learning import NUGGET_MARGIN, Trend, estimate, kinds_of, standardised, taught_kind
from .system import Hyperparameters
from .training import clusters

# Once this share of a solver's outputs is noisy, the others are presumed to be so too.
NOISY_SHARE = 1 / 3

Learned = tuple[Amplitude | None, Hyperparameters]


@dataclass(frozen=True, eq=False)
class Learner:
    kernel: str
    transforms: bool | str
    nugget: bool | str
    n_starts: int
    restricted: bool
    length: np.ndarray | None  # if it is fixed
    trend: Trend
    n_kernels: int
    is_pooled: bool
    lessons: Mapping[int, Lesson]
    n_coarse: int  # a coarse model's terms, which come in the order of its kernels
    coarse_units: np.ndarray | None  # see `units_of`
    coarse_amplitudes: Container[int]  # the kernels for which it has one
    nugget_margin: float = NUGGET_MARGIN

    def learn(self, members: Sequence[Member]) -> list[Learned]:
        learned = [self._learn(j, member) for j, member in enumerate(members)]
        smooth = [j for j, (_, hyper) in enumerate(learned) if not hyper.nugget]
        if len(members) - len(smooth) >= NOISY_SHARE * len(members):
            wary = replace(self, nugget_margin=-NUGGET_MARGIN)
            for j in smooth:
                learned[j] = wary._learn(j, members[j])
        return learned

    def _learn(self, j: int, member: Member) -> Learned:
        fit, lesson = partial(self._fit, j, member), self.lessons.get(j)
        if not self.is_pooled or self.transforms not in (True,):
            return None, fit(member.columns(logarithmic=False))
        if lesson and lesson.logarithmic and np.ptp(member.curves, axis=0).any():
            return member.amplitude(logarithmic=True), fit(member.columns(logarithmic=True))
        # A coarse model's terms are of its own transform, so they suit the same one best.
        return best_amplitude(*member, fit, 1.0 if j in self.coarse_amplitudes else NEEDED_GAIN)

    def _fit(self, j: int, member: Member, columns: np.ndarray) -> Hyperparameters:
        """The kernel j, for these weighted columns."""
        y, spread = standardised(columns)
        owners = (k * self.n_kernels // self.n_coarse for k in range(self.n_coarse))
        evidence = Evidence(
            member.z,
            y,
            member.trend,
            self.kernel,
            restricted=self.restricted,
            length=self.length,
            warped=bool(self.transforms),
            groups=tuple("own" if owner == j else "other" for owner in owners),
        )
        may_bend = self.transforms in (True,) and not self.is_pooled
        zero = -columns[:, 0].mean() / spread if may_bend else None
        same = None
        if self.coarse_units is not None and not self.is_pooled and self.n_coarse == self.n_kernels:
            same = self.coarse_units * np.eye(self.n_kernels)[j] / spread
        kinds = kinds_of(evidence, zero, same)
        if j in self.lessons:
            kinds.append(taught_kind(evidence, zero, self.lessons[j]))
        # A point with two different results is proof of roughness.
        is_rough = self.nugget == "auto" and len(clusters(member.z)[1]) < len(y)
        nugget = is_rough or self.nugget
        hyper = estimate(kinds, self.trend, nugget, self.n_starts, self.nugget_margin)
        return hyper.in_units(spread)
