"""Is any measurement, or any case, far from what the others predict?"""

from ...problem import InverseProblem
from ..digits import data_text
from ..residuals import Residuals, Verdict
from ..residuals.cures import uses
from ..residuals.screening import Outlier
from ..residuals.wording import emulator_caveat, listed


def judge(residuals: Residuals) -> Verdict | None:
    if residuals.outliers is None:
        return None
    # A case can only be out of a population whose shape is known.
    found = [one for one in residuals.outliers if one.entry or residuals.normal_population]
    if not found:
        return Verdict(1.0, True, "no outliers")
    found = sorted(found, key=lambda outlier: -abs(outlier.sds))
    names, worst = [_name(residuals.stated, outlier) for outlier in found], found[0]
    if worst.entry is None:
        names[0] = names[0][0].upper() + names[0][1:]
    verb, them = ("lies", "it") if len(found) == 1 else ("lie", "them")
    text = (
        f"{listed(names)} {verb} far from what the other data predict, and can distort m and sd. "
        f"Check {them} for mistakes; correct {them}, or set {them} to NaN and compare the fits."
    )
    if worst.entry is not None and not uses(residuals.stated, "noise_df"):
        text += " With noise_df=4, such values do little harm."
    text += emulator_caveat(worst.emulator_share, 1)
    return Verdict(min(outlier.p_value for outlier in found), False, text)


def _name(problem: InverseProblem, outlier: Outlier) -> str:
    case = problem.case_labels[outlier.case]
    size = f"{abs(outlier.sds):.1f} sds" if abs(outlier.sds) < 100 else "over 100 sds"
    grouped = len(problem.case_labels) < len(problem.observed)
    if outlier.entry is None:
        return f"{'case' if grouped else 'row'} {case} as a whole ({size} out)"
    i, j = outlier.entry
    value = data_text(problem.observed[i, j], problem.typical_noise[i, j])
    where = f"case {case}, " if grouped else ""
    return (
        f"{problem.output_names[j]}[{problem.observation_labels[i]}] = {value} "
        f"({where}{size} too {'high' if outlier.sds > 0 else 'low'})"
    )
