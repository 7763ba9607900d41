"""Assertions that a plot shows a result's own numbers, for any kind of problem."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_inverse as pmi


def assert_drawn(name, result, **options):
    """Draw `pmi.plots.<name>(result, **options)`, and compare what is on it with the result."""
    axes = getattr(pmi.plots, name)(result, **options)
    figure = np.ravel(axes)[0].figure
    try:
        figure.canvas.draw()
        CHECKS[name](axes, result, options.get("experiment"))
    finally:
        plt.close(figure)


def lines_of(ax, *labels):
    return [line for line in ax.lines if line.get_label() in labels]


def rows_of(problem, experiment):
    if experiment is None:
        return np.arange(len(problem.observed))
    return np.flatnonzero(problem.experiment_labels[problem.experiment_index] == experiment)


def emulators_of(result, experiment):
    if not isinstance(result.emulator, dict):
        return [result.emulator]
    return [one for label, one in result.emulator.items() if experiment in (None, label)]


def check_fit(axes, result, experiment):
    observed = result.problem.observed[rows_of(result.problem, experiment)]
    for (above, below), values in zip(axes.T, observed.T, strict=True):
        points = np.concatenate([one.get_ydata() for one in above.lines if one.get_marker() == "o"])
        np.testing.assert_array_equal(
            np.sort(points[~np.isnan(points)]), np.sort(values[~np.isnan(values)])
        )
        residuals = [one.get_ydata() for one in below.lines if one.get_marker() == "o"]
        assert np.isfinite(np.concatenate(residuals)).sum() == np.isfinite(values).sum()


def check_design(ax, result, experiment):
    runs = result.runs[result.runs["status"].isin(["done", "failed"])]
    if experiment is not None:
        runs = runs[runs["experiment"] == experiment]
    markers = lines_of(ax, "initial", "imported", "adaptive", "verification", "failed")
    x = np.concatenate([line.get_xdata() for line in markers])
    np.testing.assert_array_equal(np.sort(x), np.sort(runs[ax.get_xlabel()]))
    assert [int(label.get_text()) - 1 for label in ax.texts] == list(runs.index[:60])


def check_criterion(ax, result, experiment):
    (emulator,) = emulators_of(result, experiment)
    column = result.problem.point_names.index(ax.get_xlabel())
    np.testing.assert_array_equal(ax.lines[-1].get_xdata(), emulator.X_train_[:, column])
    highest = ax.collections[0].zmax if ax.collections else ax.lines[0].get_ydata().max()
    assert highest == pytest.approx(1)


def check_leave_one_out(axes, result, experiment):
    for j, ax in enumerate(axes):
        pairs = set()
        for one in emulators_of(result, experiment):
            tables = one.y_train_, one.leave_one_out()[0]
            pairs |= set(zip(*(t.reshape(-1, len(axes))[:, j] for t in tables), strict=True))
        drawn = set(map(tuple, ax.containers[0].lines[0].get_xydata()))
        assert drawn
        assert drawn == pairs if result.problem.along is None else drawn <= pairs


def check_population(axes, result, experiment):
    problem = result.problem
    labels = problem.case_labels[np.unique(problem.case_index[rows_of(problem, experiment)])]
    medians = result.case_inputs()["median"].unstack().loc[labels]
    for ax, name in zip(axes, problem.varying_names, strict=True):
        (marks,) = lines_of(ax, "observed cases")
        np.testing.assert_allclose(marks.get_xdata(), medians[name], rtol=1e-3)
        x, density = lines_of(ax, "a new case")[0].get_data()
        # What is missing lies beyond the bounds, or beyond three sds.
        assert 0.9 < np.trapezoid(density, x) < 1.01


def check_posterior(axes, result, experiment):
    table = result.summary().table
    panels = [ax for ax in axes.ravel() if ax.axison]
    assert len(panels) == 2 * len(result.problem.varying_names) + len(result.problem.shared_names)
    for ax in panels:
        name = ax.get_xlabel()
        row = name if name in table.index else name.replace("m[", "mean[", 1) + " of the cases"
        x, density = ax.lines[0].get_data()
        mean = np.trapezoid(x * density, x) / np.trapezoid(density, x)
        assert mean == pytest.approx(table.loc[row, "mean"], abs=0.1 * table.loc[row, "sd"])


def check_progress(ax, result, experiment):
    for line, column in zip(ax.lines, ("distance", "bound"), strict=True):
        np.testing.assert_array_equal(line.get_xdata(), result.history.index)
        np.testing.assert_array_equal(line.get_ydata(), result.history[column])


CHECKS = {
    "criterion": check_criterion,
    "design": check_design,
    "fit": check_fit,
    "leave_one_out": check_leave_one_out,
    "population": check_population,
    "posterior": check_posterior,
    "progress": check_progress,
}
