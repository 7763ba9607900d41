"""What a campaign's runs are of: the names, and each experiment's grid and first design."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...problem.runs import label_of
from ...problem.setup import Setup, Subject
from .store import CampaignError, Store

# A manifest without a kind is a calibration's.
CALIBRATION, PROPAGATION = "calibration", "propagation"


def open_manifest(store: Store, problem: Subject, seed: int) -> None:
    """Create it, or check the problem against it. New experiments are added to it."""
    store.load()
    if _wanted(store, problem, seed) != store.manifest:
        with store.writing():
            store.save_manifest(**_wanted(store, problem, seed))


def initial_designs(
    store: Store,
    problem: Subject,
    make: Callable[[int], list[list[float]]],
    due: Sequence[int] = (),
) -> list[list[list[float]]]:
    """Each experiment's, or none yet. `make` gives those that are first `due`, by position."""
    if problem.experiment_labels is None:
        if store.manifest["initial"] is None:
            store.save_manifest(initial=make(0))
        return [store.manifest["initial"]]
    stored = {entry["label"]: dict(entry) for entry in store.manifest["experiments"]}
    entries = [stored[label] for label in problem.experiment_labels.tolist()]
    if missing := [e for e in due if entries[e]["initial"] is None]:
        for e in missing:
            entries[e]["initial"] = make(e)
        store.save_manifest(experiments=list(stored.values()))
    return [entry["initial"] or [] for entry in entries]


def _wanted(store: Store, problem: Subject, seed: int) -> dict[str, Any]:
    names = {
        "inputs": list(problem.input_names),
        "conditions": list(problem.condition_names),
        "outputs": list(problem.output_names),
    }
    entries = [
        {"label": label_of(problem, e), "grid": _listed(problem.parts[e].grid), "initial": None}
        for e in range(len(problem.parts))
    ]
    kind = PROPAGATION if isinstance(problem, Setup) else CALIBRATION
    if not (manifest := store.manifest):
        manifest = names | {"seed": seed, "initial": None}
        if problem.along is not None or problem.experiment_labels is not None:
            manifest["experiments"] = entries
        return manifest if kind == CALIBRATION else manifest | {"kind": kind}
    if (stored_kind := manifest.get("kind", CALIBRATION)) != kind:
        raise CampaignError(
            f"{store.directory} holds the runs of a {stored_kind}; give this {kind} a directory "
            "of its own."
        )
    former = _former_names(problem)
    for key, given in names.items():
        if manifest[key] not in (given, former.get(key)):
            raise _foreign(store, f"have the {key} {manifest[key]} and the problem has {given}")
    stored = manifest.get("experiments", [{"label": None, "grid": None}])
    for key, what in (("label", "experiments"), ("grid", "along")):
        if (stored[0][key] is None) != (entries[0][key] is None):
            made = "without" if stored[0][key] is None else "with"
            raise _foreign(store, f"were made {made} {what}=, unlike the problem")
    grids = {entry["label"]: entry["grid"] for entry in stored}
    for entry in entries:
        _check_grid(store, entry["label"], grids.get(entry["label"]), entry["grid"])
    new = [entry for entry in entries if entry["label"] not in grids]
    return manifest | {"experiments": stored + new} if new else manifest


def _former_names(problem: Subject) -> dict[str, list[str]]:
    """What a campaign of an earlier release may have stored."""
    if isinstance(problem, Setup):
        return {}
    return {
        "conditions": list(problem.former_condition_names),
        "outputs": list(problem.former_output_names),
    }


def _check_grid(store: Store, label: Any, old: list[float] | None, new: list[float]) -> None:
    if old is None or (len(old) == len(new) and np.allclose(old, new, 0, 1e-9 * np.abs(old).max())):
        return
    where = "" if label is None else f" in the experiment {label!r}"
    raise CampaignError(
        f"The runs in {store.directory}{where} are on a grid of {len(old)} places from {old[0]:g} "
        f"to {old[-1]:g}, and the problem has another, of {len(new)} from {new[0]:g} to "
        f"{new[-1]:g}. Pass the first as grid=, which campaign.json lists, or use a new directory."
    )


def _listed(grid: np.ndarray | None) -> list[float] | None:
    return None if grid is None else grid.tolist()


def _foreign(store: Store, how: str) -> CampaignError:
    return CampaignError(
        f"The runs in {store.directory} {how}; match them, or use a new directory."
    )
