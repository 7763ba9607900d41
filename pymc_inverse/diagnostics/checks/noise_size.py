"""Is the scatter that no choice of inputs explains as large as the stated noise?"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...trace.draws import global_names
from ..residuals import Residuals, Verdict
from ..residuals.cures import discrepancy_cure
from ..residuals.split import Split
from ..residuals.wording import chance, emulator_caveat, listed

LEVEL = 0.01
# No noise_sd is known exactly, so ratios between these pass however many data there are.
TOLERATED = (0.75, 1.15)
MIN_DF = 2


class Scatter(NamedTuple):
    outputs: np.ndarray
    ratio: float  # of the residuals' sd to the noise's
    p_value: float


def judge(residuals: Residuals) -> Verdict | None:
    fitted, p = residuals.split, len(residuals.problem.output_names)
    split = Split(fitted.tangents, fitted.parameters._replace(noise_factor=np.ones(p)))
    sets = [np.array([j]) for j in range(p)] + ([np.arange(p)] if p > 1 else [])
    within = [found for outputs in sets if (found := _within(split, outputs))]
    tests = within or [found for outputs in sets[:p] if (found := _overall(split, outputs))]

    def objects(test: Scatter) -> bool:
        # Small residuals say nothing against noise that was sampled, or that other errors dwarf.
        stated = residuals.refit.noise_known and _mean(split.noise_share, split, test) > 0.8
        wrong = test.ratio > TOLERATED[1] or (test.ratio < TOLERATED[0] and stated)
        return wrong and test.p_value * len(tests) < LEVEL

    if not (failed := list(filter(objects, tests))):
        applies = within and residuals.refit.noise_known
        return Verdict(1.0, True, "residuals as large as the noise") if applies else None
    p_value = min(test.p_value for test in failed) * len(tests)
    worst = max(failed, key=lambda test: (-test.outputs.size, abs(np.log(test.ratio))))
    alike = {
        j
        for t in failed
        if t.outputs.size == 1 and (t.ratio > 1) == (worst.ratio > 1)
        for j in t.outputs
    }
    names = [repr(residuals.problem.output_names[j]) for j in sorted(alike - {*worst.outputs})]
    text = _text(residuals, split, worst, p_value)
    return Verdict(p_value, False, text + (f" Check {listed(names)} too." if names else ""))


def _within(split: Split, outputs: np.ndarray) -> Scatter | None:
    """By Satterthwaite's χ² for these outputs' part of the within-case sum of squares."""
    basis = split.basis[:, outputs]
    count, explained = split.used[:, outputs].sum(), (basis**2).sum()
    if (expected := count - explained) < MIN_DF - 1e-6:
        return None
    df = expected**2 / (count - 2 * explained + (split.cases.sum(basis.mT @ basis) ** 2).sum())
    ratio = (split.within[:, outputs] ** 2).sum() / expected
    tail = min(special.chdtr(df, df * ratio), special.chdtrc(df, df * ratio))
    return Scatter(outputs, np.sqrt(ratio), 2 * tail)


def _overall(split: Split, outputs: np.ndarray) -> Scatter | None:
    """Inputs can explain any excess here, but the data cannot vary less than their noise."""
    used = split.used[:, outputs]
    slope = (split.tangents.slope @ split.parameters.root * split.weight[..., None])[:, outputs]
    r = split.r[:, outputs][used]
    if r.size < slope.shape[-1] + MIN_DF:
        return None
    shift, _, rank, _ = np.linalg.lstsq(slope[used], r)
    squares, df = ((r - slope[used] @ shift) ** 2).sum(), r.size - rank
    return Scatter(outputs, np.sqrt(min(squares / df, 1)), 2 * special.chdtr(df, squares))


def _mean(values: np.ndarray, split: Split, test: Scatter) -> float:
    return float(values[:, test.outputs][split.used[:, test.outputs]].mean())


def _text(residuals: Residuals, split: Split, test: Scatter, p_value: float) -> str:
    names = listed([repr(residuals.problem.output_names[j]) for j in test.outputs])
    size = f"{float(f'{test.ratio:.2g}'):g} times"
    if test.outputs.size == 1:
        sd = test.ratio * np.sqrt(_mean(split.tangents.noise, split, test))
        size = f"about {sd:.2g}, {size}"
    kind = "stated" if residuals.refit.noise_known else "fitted"
    text = (
        f"The scatter of {names} that no inputs explain is {size} the {kind} noise "
        f"({chance(p_value)}), so sd may come out too {'large' if test.ratio > 1 else 'small'}. "
    )
    if not residuals.refit.noise_known:
        relative = "relative_noise" in global_names(residuals.stated)
        text += f"Widen the prior of {'relative_noise' if relative else 'noise_sd'}."
    else:
        text += f"{'Raise' if test.ratio > 1 else 'Lower'} noise_sd, or pass a pmi.NoisePrior."
    if test.ratio < 1:
        return text
    cure = discrepancy_cure(residuals.stated)
    text += " If the noise is right, the simulator misses something"
    text += f"; {cure}." if cure else "."
    return text + emulator_caveat(_mean(residuals.emulator_share, split, test), test.ratio**2 - 1)
