"""Universal kriging as a scikit-learn regressor."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import as_floats, as_positive, choice, count
from .._tables.lazy import collected
from .._threads import one_blas_thread
from ..problem.scales import Scale, parse_scale, to_working
from .components import Components, Pool
from .failures.codes import stated_codes
from .fitting.amplitudes import exponential
from .fitting.assembly import assemble, with_gains, with_kernels
from .fitting.bends import bent_output, unbent_output
from .fitting.coarse import as_terms, units_of, values_of
from .fitting.evidence import Lesson
from .fitting.family import Member
from .fitting.learner import Learned, Learner
from .fitting.system import (
    TRENDS,
    left_out_precision,
    solve,
    terms_of,
    trend_matrix,
)
from .fitting.training import MAX_SEPARATE, merged, without_codes
from .labels import for_sklearn, in_fitted_order, like_fitted, read_runs
from .predictor.kernels import KERNELS
from .predictor.moments import Predictor, coordinates, covariance, features, moments, with_weights
from .predictor.surface import MAX_EXPONENT

MAX_RUNS = 3000
# A run at which a transform's gain is below this lies on its asymptote, or beyond.
LEAST_GAIN = 1e-13


class Kriging(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A Gaussian-process emulator, independent per output, with the trend's uncertainty.

    Parameters
    ----------
    kernel : {"matern52", "matern32", "squared_exponential", "auto"}
        The correlation function, with a length scale per column. With "auto", the runs choose.
    trend : {"constant", "linear", "quadratic"}
        It needs more runs than it has terms.
    method : {"reml", "ml"}
        Restricted likelihood with weak log-normal priors, which is stable on five runs, or plain
        maximum likelihood.
    nugget : bool or "auto"
        Fit a noise term, for solvers whose output is rough. Predictions are of the smooth part.
        "auto" fits one where the runs clearly call for it, and then discounts outlying runs.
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
    pooled : "auto" or bool
        Let the points of a curve, or all the columns of a table, share one kernel, so that a few
        principal components stand for them. "auto" does so for curves and beyond 24 outputs.
    transforms : bool or "inputs"
        Learn a monotone transform of each column and of each output, and a rotated metric, and
        widen the error by their uncertainty. A pooled output's transform is to split each curve
        into a shape and the logarithm of an amplitude.

    Attributes
    ----------
    X_train_, y_train_ : (N, Q) and (N, p) arrays
        The runs, with curves flattened. Without a nugget, runs at the same point are merged.
    output_names_in_ : tuple of str or None
        The labels of the columns of `y`, which are matched to a problem's outputs.
    output_places_ : pandas.Index or None
        The axis that the curves in `y` carried, by which they are put on a problem's grid.
    scales_ : tuple
        The scale of every column.
    is_linear_ : bool
        Whether no output is transformed.
    low_fidelity_ : Kriging or None
        As given to `fit`.
    length_scale_ : (p, Q) array
    variance_, nugget_ : (p,) arrays
        The variance of the process and of the solver's noise, in squared output units. Those of a
        transformed output hold where its `gain` is 1.
    """

    # What other experiments' runs say of each kernel. Only `matching.fitted` sets it.
    _lessons: Mapping[int, Lesson] = {}

    def __init__(
        self,
        kernel: str = "matern52",
        trend: str = "constant",
        *,
        method: str = "reml",
        nugget: bool | str = False,
        n_starts: int = 3,
        length_scale: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        scales: Sequence[Scale] | None = None,
        failure_codes: str | Sequence[float] = "auto",
        pooled: bool | str = "auto",
        transforms: bool | str = False,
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
        self.pooled = pooled
        self.transforms = transforms

    @classmethod
    def learned(cls, **options: Any) -> "Kriging":
        """A campaign's default, with any other `options`.

        It learns its kernel, its transforms and whether it needs a nugget. Each kernel is a start
        of the search, so `n_starts` is 1.
        """
        usual: dict[str, Any] = {"kernel": "auto", "nugget": "auto", "transforms": True}
        return cls(**{**usual, "n_starts": 1, **options})

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        output_weight: ArrayLike | None = None,
        low_fidelity: "Kriging | None" = None,
    ) -> "Kriging":
        """Fit to runs at the points `X`, (N, Q), with outputs `y`: (N,), (N, p) or (N, grid, p).

        Curves may carry their own axis: as a frame's columns, as a DataArray's coordinate, or in a
        list with a Series or a table for each run. Runs with steps of their own are interpolated.

        `output_weight`, shaped like one run, says how much each value counts in a pooled fit. A
        problem sets it from its noise, and from where its data are. `low_fidelity` is a fitted
        emulator of a coarse model, whose outputs join the trend as far as the runs bear them out.
        """
        X, y, self.output_names_in_, self.output_places_ = read_runs(X, y)
        # Which values every run gave. A problem's fit fills in those beyond a curve's end.
        self.reached_: np.ndarray | None = None
        shape: tuple[int, ...] = () if y is None else np.asarray(y).shape[1:]
        if len(shape) == 2:
            y = np.reshape(y, (len(y), -1))
        points, outputs = validate_data(
            self, X, y, multi_output=True, y_numeric=True, dtype=float, ensure_min_samples=2
        )
        self.check_parameters(points.shape[1])
        if len(points) > MAX_RUNS:
            raise ValueError(
                f"X has {len(points)} runs and kriging is limited to {MAX_RUNS}; fit a subset, or "
                "pass a simulator this cheap to build_model in place of an emulator."
            )
        self.run_shape_ = shape
        outputs = np.array(outputs, dtype=float).reshape(len(points), -1)
        points, outputs = without_codes(points, outputs, self.failure_codes)
        self._scales = tuple(parse_scale(scale, "scales") for scale in self.scales or ())
        self._scales += ("linear",) * (points.shape[1] - len(self._scales))
        box = points if self.bounds is None else as_floats(self.bounds, "bounds").T
        box = to_working(box, self._scales)
        width = np.ptp(box, axis=0)
        self._offset = (box.min(axis=0) + box.max(axis=0)) / 2
        self._stretch = 1 / np.where(width > 0, width, np.where(box[0], np.abs(box[0]), 1.0))
        self._keep_runs(points, outputs, rough=self.nugget)
        self.low_fidelity_ = low_fidelity
        self._coarse = None if low_fidelity is None else as_terms(low_fidelity, self._scales)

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
        self._estimate(output_weight)
        self._solve()
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean at `X`, (B, p); and its sd, (B, p), or covariance, (B, B, p), on request.

        The last axis has the shape of one run of `y`.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both True; ask for one of them.")
        check_is_fitted(self)
        X = for_sklearn(X, "X")
        points = to_working(validate_data(self, X, dtype=float, reset=False), self._scales)
        mean, variance = self.moments(points)
        if return_cov:
            cov = covariance(self.kernels_, points, points).transpose(1, 2, 0)
            cov = (cov + cov.transpose(1, 0, 2))[..., self._kernel_of] * self.variance_ / 2
            return self._shaped(mean), self._shaped(cov)
        if return_std:
            return self._shaped(mean), self._shaped(np.sqrt(variance))
        return self._shaped(mean)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The R² of the predictions at `X`, averaged over the outputs and a curve's places."""
        check_is_fitted(self)
        X, y = collected(X=X, y=y).values()
        runs, names = read_runs(X, y), self.output_names_in_
        # Outputs under other names can only be meant in the fitted order.
        is_comparable = runs.axis is not None or set(runs.names or ()) == set(names or ())
        actual = like_fitted(y, names, self.output_places_) if is_comparable else runs.outputs
        actual, predicted = np.asarray(actual), self.predict(X)
        flat = (values.reshape(len(values), -1) for values in (actual, predicted))
        return float(r2_score(*flat, sample_weight=sample_weight))

    def with_runs(self, X: ArrayLike, y: ArrayLike) -> "Kriging":
        """A copy that also knows the runs (`X`, `y`), with the same hyperparameters.

        Only an output beyond the reach of a learned transform has them fitted again.
        """
        check_is_fitted(self)
        X, y = collected(X=X, y=y).values()
        X = in_fitted_order(X, getattr(self, "feature_names_in_", None), "X")
        y = like_fitted(y, self.output_names_in_, self.output_places_)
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
        new._keep_runs(
            *without_codes(points, outputs, self.failure_codes), rough=bool(self.nugget_.any())
        )
        gain = self.gain(new.y_train_, new.X_train_)
        if gain.min() < LEAST_GAIN or gain.max() > np.exp(MAX_EXPONENT):
            new._estimate(self.output_weight_)
        new._solve()
        return new

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each run in `y_train_` given the others, in closed form.

        The trend is estimated again; the hyperparameters are not. The sd includes the nugget.
        """
        check_is_fitted(self)
        n = len(self.X_train_)
        precision = left_out_precision(self._predictor.whiten, n).T[:, self._kernel_of]
        errors, bend = self.weights_[:, :n].T / precision, self._bends
        baseline = self._baseline(self.X_train_)
        latent = bent_output(self._shapes - baseline, bend) - errors
        mean, gain = unbent_output(latent, bend)
        mean += baseline
        for j, amplitude in self.amplitudes_.items():
            own = self._columns(j)
            error = self._log_amplitudes[j][:n] / precision[:, j]
            logarithm = amplitude.logarithm(self.y_train_[:, own]) - error
            gain[:, own] = exponential(logarithm)[:, None]
            mean[:, own] = amplitude.origin + gain[:, own] * mean[:, own]
        return self._shaped(mean), self._shaped(gain * np.sqrt(self.variance_ / precision))

    def gain(self, outputs: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """What the learned transforms multiply an error by at these flat outputs; often 1.

        That of the gap to a coarse model counts only if the outputs' `points` are given.
        """
        if points is None:
            gain = 1 + self._bends * (self._copies == 0) * (outputs - self._centre)
        else:
            gain = 1 + self._bends * (outputs - self._baseline(points))
        for j, amplitude in self.amplitudes_.items():
            gain[..., self._columns(j)] = amplitude(outputs[..., self._columns(j)])[..., None]
        return gain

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
    def pooled_(self) -> bool:
        return len(self._hyper) < self.y_train_.shape[1]

    @cached_property
    def predictor_(self) -> Predictor:
        """With a kernel for each value of a run, which is large if they are pooled."""
        each = with_kernels(self._predictor, self._kernel_of)
        if not self.amplitudes_:
            return each
        return with_gains(each, self.kernels_.weights[self._kernel_of], self._origin)

    @property
    def weights_(self) -> np.ndarray:
        return self._predictor.weights

    @property
    def kernels_(self) -> Predictor:
        """An output for each kernel, of variance 1, and with the gain of the outputs that have it.

        Its latent mean is the gain's logarithm.
        """
        size = len(self._hyper)
        log_gain = self._bends[:size, None] * self.weights_[:size]
        for j, weights in self._log_amplitudes.items():
            log_gain[j] = weights
        bend = np.column_stack([log_gain.any(axis=1), np.zeros(size)])
        bend = np.hstack([bend, self._predictor.bend[:size, 2:]])
        return with_weights(self._predictor, log_gain, variance=np.ones(size), bend=bend)

    @property
    def is_linear_(self) -> bool:
        return not (self._bends.any() or self.amplitudes_)

    @cached_property
    def components_(self) -> Components:
        if not self.pooled_:
            return Components.separate(self.kernels_, self._predictor)
        pools = [self.pool(j) for j in range(len(self._hyper))]
        return Components.pooled(self.kernels_, pools)

    def pool(self, j: int) -> Pool:
        """The values of a run that share the kernel j."""
        own = self._columns(j)
        return Pool(
            runs=self.y_train_[:, own],
            weights=self.weights_[own],
            precision=self.output_weight_[own],
            doubt=self._hyper[j].doubt,
            amplitude=self.amplitudes_.get(j),
        )

    def check_parameters(self, width: int) -> None:
        choice(self.kernel, "kernel", (*KERNELS, "auto"))
        choice(self.trend, "trend", TRENDS)
        choice(self.method, "method", ("reml", "ml"))
        count(self.n_starts, "n_starts")
        stated_codes(self.failure_codes)
        for name, word in (("nugget", "auto"), ("pooled", "auto"), ("transforms", "inputs")):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_) and (type(value), value) != (str, word):
                raise ValueError(f"{name}={value!r} is not valid; pass True, False or {word!r}.")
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

    @property
    def _kernel_of(self) -> np.ndarray:
        """The kernel of each column of `y_train_`."""
        return np.arange(self.y_train_.shape[1]) % len(self._hyper)

    @property
    def _bends(self) -> np.ndarray:
        return np.array([hyper.output_bend for hyper in self._hyper])[self._kernel_of]

    @property
    def _copies(self) -> np.ndarray:
        """For each column, the multiple of its coarse model's term that is added to it."""
        return np.array([sum(hyper.expected) for hyper in self._hyper])[self._kernel_of]

    def _baseline(self, points: np.ndarray) -> np.ndarray:
        """What each column is bent about, at these points."""
        trend = self._trend(self._coordinates(points))
        each = np.hstack([hyper.baseline(trend) for hyper in self._hyper])
        return self._centre + each[:, self._kernel_of]

    def _columns(self, j: int) -> slice:
        """Those of `y_train_` that have the kernel j."""
        return slice(j, None, len(self._hyper))

    @property
    def _shapes(self) -> np.ndarray:
        """`y_train_`, with any amplitudes taken out."""
        shapes = self.y_train_.copy()
        for j, amplitude in self.amplitudes_.items():
            shapes[:, self._columns(j)] = amplitude.shapes(shapes[:, self._columns(j)])
        return shapes

    @property
    def _origin(self) -> np.ndarray:
        origin = np.zeros(self.y_train_.shape[1])
        for j, amplitude in self.amplitudes_.items():
            origin[self._columns(j)] = amplitude.origin
        return origin

    def _trend(self, z: np.ndarray) -> np.ndarray:
        own = trend_matrix(self._terms, z)
        if self._coarse is None:
            return own
        return np.hstack([own, values_of(self._coarse, z.T / self._stretch + self._offset)])

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], *self.run_shape_)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat mean and variance at working points, unchecked."""
        if not self.pooled_:
            return moments(self._predictor, points)
        kernels, size = self.kernels_, len(self._hyper)
        z, mean = coordinates(kernels, points), np.empty((len(points), self.variance_.size))
        for j in range(size):
            phi = features(kernels, j, z)[0][:, : len(points)]
            gain = exponential(phi.T @ kernels.weights[j])
            mean[:, j::size] = gain[:, None] * (phi.T @ self.weights_[j::size].T)
        return self._origin + mean, moments(kernels, points)[1][:, self._kernel_of] * self.variance_

    def _estimate(self, output_weight: ArrayLike | None) -> None:
        runs, is_curve = self.y_train_, len(self.run_shape_) == 2
        width = runs.shape[1]
        pooled = (is_curve or width > MAX_SEPARATE) if self.pooled == "auto" else self.pooled
        size = width if not pooled else self.run_shape_[1] if is_curve else 1
        weight = np.ones(width) if output_weight is None else output_weight
        self.output_weight_ = as_positive(weight, "output_weight").ravel()
        if self.output_weight_.size != width:
            raise ValueError(
                f"output_weight has {self.output_weight_.size} values; pass {width}, as a run has."
            )
        # On small matrices, BLAS threads cost more than they gain.
        with one_blas_thread() if len(runs) < 500 else nullcontext():
            learned = self._learned(size)
        self._hyper = [hyper for _, hyper in learned]
        self.amplitudes_ = {j: own for j, (own, _) in enumerate(learned) if own is not None}
        self._centre = self._shapes.mean(axis=0)
        each = [self._hyper[j] for j in self._kernel_of]
        self.length_scale_ = np.array([hyper.length for hyper in each]) / self._stretch
        self.variance_ = np.array([hyper.variance for hyper in self._hyper])
        if self.pooled_:
            self.variance_ = self._pooled_variance()
        self.nugget_ = np.array([hyper.nugget for hyper in each]) * self.variance_
        self.variance_ = self.variance_ * [hyper.doubt for hyper in each]

    def _members(self, size: int) -> list[Member]:
        """The runs, as each of `size` kernels sees them."""
        z, runs = self._coordinates(self.X_train_), self.y_train_
        root = np.sqrt(self.output_weight_) if size < runs.shape[1] else np.ones(size)
        trend = self._trend(z)
        return [Member(z, trend, runs[:, j::size], root[j::size]) for j in range(size)]

    def _learned(self, size: int) -> list[Learned]:
        """The transform and the hyperparameters of each of `size` kernels."""
        coarse, stated = self.low_fidelity_, self.length_scale
        learner = Learner(
            self.kernel,
            self.transforms,
            self.nugget,
            self.n_starts,
            restricted=self._is_restricted,
            length=None if stated is None else self._stretch * np.asarray(stated),
            trend=self._trend,
            n_kernels=size,
            is_pooled=size < self.y_train_.shape[1],
            lessons=self._lessons,
            n_coarse=0 if self._coarse is None else self._coarse.variance.size,
            coarse_units=units_of(coarse),
            coarse_amplitudes=() if coarse is None else coarse.amplitudes_,
        )
        return learner.learn(self._members(size))

    @property
    def _is_restricted(self) -> bool:
        return self.method == "reml" or self._coarse is not None

    def _pooled_variance(self) -> np.ndarray:
        """Of each column, by its likelihood under the shared kernel."""
        n = len(self.X_train_)
        weights, log_amplitudes, _ = self._systems()
        squares = np.einsum("cn,nc->c", weights[:, :n], self._shapes - self._centre)
        for j, amplitude in self.amplitudes_.items():
            own = self._columns(j)
            solved = weights[own, :n], log_amplitudes[j][:n]
            squares[own] += amplitude.added_squares(self.y_train_[:, own], *solved)
        return squares.clip(1e-200) / (n - self._is_restricted * len(self._terms))

    def _keep_runs(self, points: np.ndarray, outputs: np.ndarray, rough: bool | str) -> None:
        self.X_train_, self.y_train_ = merged(points, self._coordinates(points), outputs, rough)

    def _systems(self) -> tuple[np.ndarray, dict[int, np.ndarray], np.ndarray]:
        """The weights of each centred column and each log-amplitude, and each kernel's `whiten`."""
        z, y = self._coordinates(self.X_train_), self._shapes - self._centre
        trend, log_amplitudes = self._trend(z), {}
        weights, whiten = np.empty((y.shape[1], sum(trend.shape))), []
        for j, hyper in enumerate(self._hyper):
            own = self._columns(j)
            solved, matrix = solve(z, y[:, own], trend, hyper)
            weights[own] = solved.T
            whiten.append(matrix)
            if j in self.amplitudes_:
                logarithm = self.amplitudes_[j].logarithm(self.y_train_[:, own])
                log_amplitudes[j] = solve(z, logarithm[:, None], trend, hyper)[0][:, 0]
        return weights, log_amplitudes, np.array(whiten)

    def _solve(self) -> None:
        """If outputs are pooled, `_predictor` has fewer kernels than outputs, and cannot be run."""
        (weights, self._log_amplitudes, whiten), bends = self._systems(), self._bends
        origin = self._centre + np.array([hyper.level for hyper in self._hyper])[self._kernel_of]
        weights[:, len(self.X_train_)] += np.where(bends, 0, origin)
        copies = [self._copies] if self._copies.any() else []
        self._predictor = assemble(
            self._coordinates(self.X_train_),
            self._terms,
            self._hyper,
            self._coarse,
            weights,
            offset=self._offset,
            stretch=self._stretch,
            bend=np.column_stack([bends, np.where(bends, origin, 0), *copies]),
            variance=self.variance_,
            whiten=whiten,
        )
        for derived in ("predictor_", "components_"):
            self.__dict__.pop(derived, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 pickled fewer attributes."""
        released = "_flat" in state
        if released:
            width = state["y_train_"].shape[1]
            state = state | {"run_shape_": () if state.pop("_flat") else (width,)}
            state |= {"output_weight_": np.ones(width), "output_names_in_": None}
            state |= {"low_fidelity_": None, "_coarse": None}
        if "X_train_" in state:  # release 0.2.0 knew nothing of a curve's axis or amplitude
            state = {"output_places_": None, "reached_": None} | state
            state = {"amplitudes_": {}, "_log_amplitudes": {}} | state
        super().__setstate__(
            {"failure_codes": "auto", "pooled": False, "transforms": False} | state
        )
        if released:
            self._solve()
