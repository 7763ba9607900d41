"""Cures that several checks name, worded for what the user's problem already has."""

from ...problem import InverseProblem


def uses(problem: InverseProblem, option: str) -> bool:
    """Of the options of the noise's law, such as "noise_df"."""
    return problem.noise_law is not None and option in problem.noise_law.options


def is_covariate(problem: InverseProblem, column: str, inputs: tuple[str, ...]) -> bool:
    """Whether the column already shifts the mean of each of these inputs."""
    terms = () if problem.covariates is None else problem.covariates.terms
    shifted = {problem.varying_names[term.input] for term in terms if term.column == column}
    return set(inputs) <= shifted


def discrepancy_cure(problem: InverseProblem, axis: str | None = None) -> str | None:
    """For a misfit along `axis`, or along any; None if nothing varies for one to depend on."""
    names = [*problem.condition_names, problem.along_name]
    if problem.discrepancy is None:
        can_have = problem.along is not None or (problem.conditions != problem.conditions[0]).any()
        return "pass discrepancy=True" if can_have else None
    if axis is not None and axis not in [names[k] for k in problem.discrepancy.axes]:
        return f"add {axis!r} to the pmi.Discrepancy's over="
    return "give the pmi.Discrepancy a shorter length or a larger sd"
