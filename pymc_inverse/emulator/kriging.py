"""Universal kriging as a scikit-learn regressor."""

import copy
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from .._checks import as_floats, as_positive, choice, count
from ..problem.scales import Scale, parse_scale, to_working
from .codes import evident_codes, is_among, stated_codes
from .fitting import TRENDS, Evidence, solve, terms_of, trend_matrix
from .kernels import KERNELS
from .labels import for_sklearn, in_fitted_order, read_runs
from .predictor import Predictor, covariance, moments

MAX_RUNS = 3000
# Beyond this, the outputs' variance overflows.
MAX_OUTPUT = 1e150

# Runs closer than this fraction of the box are one run to a deterministic simulator.
SAME_POINT = 1e-6


class Kriging(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A Gaussian-process emulator, independent per output, with the trend's uncertainty.

    Parameters
    ----------
    kernel : {"matern52", "matern32", "squared_exponential"}
        The correlation function, with a length scale per column.
    trend : {"constant", "linear", "quadratic"}
        It needs more runs than it has terms.
    method : {"reml", "ml"}
        Restricted likelihood with weak log-normal priors, which is stable on five runs, or plain
        maximum likelihood.
    nugget : bool
        Fit a noise term, for solvers whose output is noisy. Predictions are of the smooth part.
    n_starts : int
        Starting points of the optimiser. They are fixed, so a fit is deterministic.
    length_scale : (Q,) array, optional
        Fix the length scales, in the units of each column on its scale, instead of fitting them.
    bounds : (Q, 2) array, optional
        The box that sets the prior of the length scales; by default the runs' range.
    scales : sequence of "linear", "log", "logit" or ("logit", low, high), optional
        Transformations of the leading columns. Points are always passed in natural units.
    failure_codes : "auto" or sequence of float
        Outputs that mean a run failed, such as -9999; runs with one are left out, and `[]` trusts
        every run. With "auto", a campaign finds such runs and sets them aside, while `fit` keeps
        them and warns of the evident ones.

    Attributes
    ----------
    X_train_, y_train_ : (N, Q) and (N, p) arrays
        The runs. Without a nugget, runs at the same point are merged.
    output_names_in_ : tuple of str or None
        The labels of the columns of `y`, which are matched to a problem's outputs.
    scales_ : tuple
        The scale of every column.
    length_scale_ : (p, Q) array
    variance_, nugget_ : (p,) arrays
        The variance of the process and of the solver's noise, in squared output units.
    """

    def __init__(
        self,
        kernel: str = "matern52",
        trend: str = "constant",
        *,
        method: str = "reml",
        nugget: bool = False,
        n_starts: int = 3,
        length_scale: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        scales: Sequence[Scale] | None = None,
        failure_codes: str | Sequence[float] = "auto",
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.method = method
        self.nugget = nugget
        self.n_starts = n_starts
        self.length_scale = length_scale
        self.bounds = bounds
        self.scales = scales
        self.failure_codes = failure_codes

    def fit(self, X: ArrayLike, y: ArrayLike) -> "Kriging":
        """Fit to runs at the points `X`, (N, Q), with outputs `y`, (N,) or (N, p)."""
        X, y, self.output_names_in_ = read_runs(X, y)
        points, outputs = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=float, ensure_min_samples=2
        )
        self.check_parameters(points.shape[1])
        if len(points) > MAX_RUNS:
            raise ValueError(
                f"X has {len(points)} runs and kriging is limited to {MAX_RUNS}; fit a subset, or "
                "pass a simulator this cheap to build_model in place of an emulator."
            )
        self._flat = np.ndim(outputs) == 1
        outputs = np.array(outputs, dtype=float).reshape(len(points), -1)
        points, outputs = self._without_codes(points, outputs)
        self._scales = tuple(parse_scale(scale, "scales") for scale in self.scales or ())
        self._scales += ("linear",) * (points.shape[1] - len(self._scales))
        box = points if self.bounds is None else as_floats(self.bounds, "bounds").T
        box = to_working(box, self._scales)
        width = np.ptp(box, axis=0)
        self._offset = (box.min(axis=0) + box.max(axis=0)) / 2
        self._stretch = 1 / np.where(width > 0, width, np.where(box[0], np.abs(box[0]), 1.0))
        self._keep_runs(points, outputs)

        z = self._coordinates(self.X_train_)
        terms = terms_of(self.trend, np.ptp(z, axis=1) > 0)
        # A column with two values, such as a switch, has no curvature to determine.
        two = [k for k, column in enumerate(z) if np.unique(column).size == 2]
        self._terms = terms[~((terms[:, 0] == terms[:, 1]) & np.isin(terms[:, 0], two))]
        n, n_terms = z.shape[1], len(self._terms)
        if n <= n_terms or np.linalg.matrix_rank(trend_matrix(self._terms, z)) < n_terms:
            raise ValueError(
                f"trend={self.trend!r} has {n_terms} terms, which {n} distinct runs cannot "
                "determine; add runs, spread them out, or use a simpler trend."
            )
        self._centre = self.y_train_.mean(axis=0)
        spread = self.y_train_.std(axis=0)
        varies = spread > 1e-14 * np.abs(self._centre)
        self._spread = np.where(varies, spread, 1e-14 * np.abs(self._centre) + 1e-100)
        length = (
            None if self.length_scale is None else self._stretch * np.asarray(self.length_scale)
        )
        evidence = partial(
            Evidence,
            z,
            terms=self._terms,
            kernel=self.kernel,
            restricted=self.method == "reml",
            length=length,
            nugget=self.nugget,
        )
        # On small matrices, BLAS threads cost more than they gain.
        with threadpool_limits(1 if n < 500 else None, "blas"):
            self._hyper = [evidence(y).maximise(self.n_starts) for y in self._standardised().T]
        self.length_scale_ = np.array([hyper.length for hyper in self._hyper]) / self._stretch
        self.variance_ = np.array([hyper.variance for hyper in self._hyper]) * self._spread**2
        self.nugget_ = np.array([hyper.nugget for hyper in self._hyper]) * self.variance_
        self._solve()
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean at `X`, (B, p); and its sd, (B, p), or covariance, (B, B, p), on request.

        The last axis is dropped if `y` had none.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both True; ask for one of them.")
        check_is_fitted(self)
        X = for_sklearn(X, "X")
        points = to_working(validate_data(self, X, dtype=float, reset=False), self._scales)
        mean, variance = moments(self._predictor, points)
        if return_cov:
            cov = covariance(self._predictor, points, points).transpose(1, 2, 0)
            return self._shaped(mean), self._shaped((cov + cov.transpose(1, 0, 2)) / 2)
        if return_std:
            return self._shaped(mean), self._shaped(np.sqrt(variance))
        return self._shaped(mean)

    def with_runs(self, X: ArrayLike, y: ArrayLike) -> "Kriging":
        """A copy that also knows the runs (`X`, `y`), with the same hyperparameters."""
        check_is_fitted(self)
        X = in_fitted_order(X, getattr(self, "feature_names_in_", None), "X")
        y = in_fitted_order(y, getattr(self, "output_names_in_", None), "y")
        points, outputs = np.atleast_2d(as_floats(X, "X")), as_floats(y, "y")
        shape = (len(points), self.y_train_.shape[1])
        if points.shape[1:] != (self.n_features_in_,) or outputs.size != np.prod(shape):
            raise ValueError(
                f"X has shape {points.shape} and y {outputs.shape}; pass {self.n_features_in_} "
                f"coordinates and {shape[1]} outputs per run."
            )
        new = copy.copy(self)
        points = np.vstack([self.X_train_, points])
        outputs = np.vstack([self.y_train_, outputs.reshape(shape)])
        new._keep_runs(*self._without_codes(points, outputs))
        new._solve()
        return new

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each run in `y_train_` given the others, in closed form.

        The trend is estimated again; the hyperparameters are not. The sd includes the nugget.
        """
        check_is_fitted(self)
        n = len(self.X_train_)
        squares = self._predictor.whiten[:, :, :n] ** 2
        precision = (squares[:, :n].sum(axis=1) - squares[:, n:].sum(axis=1)).T
        mean = self.y_train_ - self._predictor.weights[:, :n].T / precision
        return self._shaped(mean), self._shaped(np.sqrt(self.variance_ / precision))

    def q2(self) -> float:
        """The predictivity 1 - PRESS / (sum of squares), by leave-one-out over all outputs."""
        errors = self.leave_one_out()[0].reshape(self.y_train_.shape) - self.y_train_
        if not np.ptp(self.y_train_, axis=0).any():
            return 1.0
        return float(1 - (errors**2).sum() / (len(errors) * self.y_train_.var(axis=0).sum()))

    @property
    def scales_(self) -> tuple[Scale, ...]:
        return self._scales

    @property
    def predictor_(self) -> Predictor:
        return self._predictor

    def check_parameters(self, width: int) -> None:
        choice(self.kernel, "kernel", KERNELS)
        choice(self.trend, "trend", TRENDS)
        choice(self.method, "method", ("reml", "ml"))
        count(self.n_starts, "n_starts")
        stated_codes(self.failure_codes)
        if not isinstance(self.nugget, bool | np.bool_):
            raise ValueError(f"nugget={self.nugget!r} is not valid; pass True to fit one.")
        lengths = 1.0 if self.length_scale is None else self.length_scale
        if as_positive(lengths, "length_scale").shape not in ((), (width,)):
            raise ValueError(f"length_scale={lengths!r} is not valid; pass 1 or {width} values.")
        if self.bounds is not None:
            box = as_floats(self.bounds, "bounds")
            if box.shape != (width, 2) or (box[:, 0] > box[:, 1]).any():
                raise ValueError(
                    f"bounds={self.bounds!r} is not valid; pass {width} pairs (low, high)."
                )
        if isinstance(self.scales, str) or len(self.scales or ()) > width:
            raise ValueError(f"scales={self.scales!r} is not valid; list at most {width} scales.")

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        return ((to_working(points, self._scales) - self._offset) * self._stretch).T.copy()

    def _standardised(self) -> np.ndarray:
        return (self.y_train_ - self._centre) / self._spread

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0] if self._flat else values

    def _without_codes(
        self, points: np.ndarray, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if (stated := stated_codes(self.failure_codes)) is not None:
            good = ~is_among(outputs, stated).any(axis=1)
            if good.sum() < 2:
                raise ValueError(
                    f"failure_codes={self.failure_codes!r} leaves {good.sum()} of the {len(good)} "
                    "runs; add runs that did not fail."
                )
            points, outputs = points[good], outputs[good]
        elif (found := np.column_stack([evident_codes(y) for y in outputs.T])).any():
            rows, codes = np.flatnonzero(found.any(axis=1)), np.unique(outputs[found]).tolist()
            warnings.warn(
                f"y has {codes} in the rows {rows.tolist()}. If that means a run failed, it ruins "
                f"the emulator: pass Kriging(failure_codes={codes}) to leave such runs out. If it "
                "is a true output, pass failure_codes=[].",
                stacklevel=3,
            )
        for row, column in np.argwhere(np.abs(outputs) > MAX_OUTPUT):
            raise ValueError(
                f"y has {outputs[row, column]} in row {row}, which is too large to fit; if that "
                "means the run failed, list it in failure_codes, and otherwise change its units."
            )
        return points, outputs

    def _keep_runs(self, points: np.ndarray, outputs: np.ndarray) -> None:
        self.X_train_, self.y_train_ = points.copy(), outputs
        if self.nugget:
            return
        tree = KDTree(self._coordinates(points).T)
        n, label = connected_components(tree.sparse_distance_matrix(tree, SAME_POINT))
        if n == len(points):
            return
        share = (label == np.arange(n)[:, None]) / np.bincount(label)[:, None]
        first = np.unique(label, return_index=True)[1]
        self.X_train_ = points[first] + share @ (points - points[first][label])
        self.y_train_ = share @ outputs
        conflict = np.abs(self.y_train_[label] - outputs) > 1e-3 * np.ptp(outputs, axis=0)
        conflict &= np.ptp(outputs, axis=0) > 0
        if conflict.any():
            warnings.warn(
                f"Runs at the point {points[conflict.any(axis=1)][0]} have different outputs and "
                "were averaged; if the simulator is noisy, use Kriging(nugget=True).",
                stacklevel=3,
            )

    def _solve(self) -> None:
        z = self._coordinates(self.X_train_)
        systems = [
            solve(z, column, self._terms, hyper)
            for column, hyper in zip(self._standardised().T, self._hyper, strict=True)
        ]
        weights = np.array([system[0] for system in systems]) * self._spread[:, None]
        weights[:, z.shape[1]] += self._centre
        self._predictor = Predictor(
            offset=self._offset,
            stretch=self._stretch,
            design=z,
            terms=self._terms,
            kind=np.array([KERNELS.index(hyper.kernel) for hyper in self._hyper], dtype=np.int64),
            inverse_length=np.array([1 / hyper.length for hyper in self._hyper]),
            variance=self.variance_,
            weights=weights,
            whiten=np.array([system[1] for system in systems]),
        )
