"""Number points so that no number covers another."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist

# Lengths are in typographic points.
FONT_SIZE = 8
MARKER_RADIUS = 3.5
# The places tried around a point, nearest first. Beyond the first ring, a line leads back to it.
RINGS = (10, 17, 24, 32, 41, 51, 62, 75)
_ANGLES = np.pi / 4 + np.linspace(0, 2 * np.pi, 16, endpoint=False)
OFFSETS = np.concatenate([r * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) for r in RINGS])


def number_points(ax: Any, xy: np.ndarray, numbers: np.ndarray) -> None:
    """Label the first points with `numbers`, keeping clear of all of them."""
    line = {"arrowstyle": "-", "lw": 0.5, "color": "k", "shrinkA": 0, "shrinkB": MARKER_RADIUS}
    style = {"fontsize": FONT_SIZE, "ha": "center", "va": "center", "in_layout": False}
    box = {"boxstyle": "round,pad=0.08", "fc": "w", "ec": "none", "alpha": 0.7}
    labels = [
        ax.annotate(
            str(k),
            point,
            OFFSETS[0],
            textcoords="offset points",
            arrowprops=line,
            bbox=box,
            **style,
        )
        for k, point in zip(numbers, xy, strict=False)
    ]
    ax.add_artist(_Arranger(xy, labels))


class _Arranger(Artist):
    """Moves the labels just before they are drawn, when the axes' size and limits are final."""

    def __init__(self, xy: np.ndarray, labels: list[Any]) -> None:
        super().__init__()
        self.xy, self.labels = xy, labels
        self.set(zorder=-1, in_layout=False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        scale = 72 / ax.figure.dpi
        points, frame = ax.transData.transform(self.xy) * scale, ax.bbox.get_points() * scale
        digits = np.array([len(label.get_text()) for label in self.labels])
        halves = FONT_SIZE * np.column_stack([0.33 * digits + 0.15, np.full(digits.size, 0.6)])
        for label, k in zip(self.labels, _places(points, halves, frame), strict=True):
            label.xyann = tuple(OFFSETS[k])
            label.arrow_patch.set_visible(k >= len(_ANGLES))


def _places(points: np.ndarray, halves: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """For each label, of half the size `halves`, the best free one among the `OFFSETS`."""
    taken, sizes = points, np.full(points.shape, MARKER_RADIUS)
    apart = np.linalg.norm(points[: len(halves), None] - points, axis=-1)
    chosen = np.zeros(len(halves), dtype=int)
    # The most crowded choose first.
    for k in np.argsort(-(apart < RINGS[2]).sum(axis=1), kind="stable"):
        at = points[k] + OFFSETS
        overlaps = (np.abs(at[:, None] - taken) < halves[k] + sizes).all(axis=-1).sum(axis=1)
        outside = ((at - halves[k] < frame[0]) | (at + halves[k] > frame[1])).any(axis=1)
        # Without a line, a label must be nearest to its own point.
        nearest = np.linalg.norm(at[:, None] - points, axis=-1).min(axis=1)
        ambiguous = (np.arange(len(at)) < len(_ANGLES)) & (nearest < RINGS[0] - 1e-6)
        ambiguous |= (np.arange(len(at)) < len(_ANGLES)) & ((apart[k] < MARKER_RADIUS).sum() > 1)
        chosen[k] = np.argmin(4 * overlaps + 2 * outside + ambiguous)
        taken, sizes = np.vstack([taken, at[chosen[k]]]), np.vstack([sizes, halves[k]])
    return chosen
