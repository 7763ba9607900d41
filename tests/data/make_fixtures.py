"""Writes a release's stored files, with that release's own code. All the data are simulated.

From a checkout of the release, with this file's folder as FOLDER:

    PYTHONPATH=. python FOLDER/make_fixtures.py names kriging campaign

Files that exist are never written again: later releases must read them as they are.
"""

import dataclasses
import inspect
import json
import pickle
import pkgutil
import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_inverse as pmi

HERE = Path(__file__).parent
GRIDS = {"warm": np.linspace(0, 1, 4), "cold": np.linspace(0, 2, 3)}


def decay(x, grid):
    return x[..., :1] * np.exp(-x[..., 1:2] * grid)


def decay_problem():
    """Five cases, each measured at two times in both experiments."""
    rng = np.random.default_rng(0)
    x = rng.normal([2, 0.5], [0.2, 0.05], (5, 2))
    times = np.array([1 / 3, 1, 1, 2])
    return pmi.InverseProblem(
        rng.normal(decay(x, times), 0.05).ravel(),
        groups=np.arange(5).repeat(4),
        along=np.tile(times, 5),
        experiments=np.tile(["warm", "warm", "cold", "cold"], 5),
        grid=GRIDS,
        noise_sd=0.05,
        bounds={"size": (1, 3), "rate": (0.2, 0.8)},
        prior=pmi.NIWPrior.from_expert([2, 0.5], [0.2, 0.05]),
    )


def decay_simulators(bias=0.0):
    return {label: lambda x, d, at=at: decay(x, at) + bias * at for label, at in GRIDS.items()}


def write_campaign(folder):
    """Experiments with curves, a coarse model, revisions, a verification run and a trace."""
    campaign = pmi.Campaign(
        decay_problem(),
        folder,
        n_initial=4,
        low_fidelity=decay_simulators(bias=0.1),
        low_fidelity_budget=12,
        random_seed=1,
    )
    settings = {"max_draws": 10, "chains": 2, "tune": 30, "sweeps": 1, "cores": 1}
    runs = campaign.run(
        decay_simulators(), budget=11, n_verification=1, sample_kwargs=settings, progressbar=False
    ).runs
    campaign.correct(0, runs["y"][0] + 1, reason="an offset")
    campaign.correct(0, runs["y"][0], reason="no offset after all")
    campaign.withdraw(1, reason="old mesh")
    for lock in folder.rglob("writer.lock"):
        lock.unlink()


def spring_problem():
    return pmi.InverseProblem({"y": [3.9, 4.3, 4.1, 3.6]}, noise_sd=0.1, bounds={"a": (1, 3)})


def write_format_3(folder):
    """Further outputs, and jobs on a real Slurm: finished, killed, cancelled and under way."""
    from benchmarks.slurm import local_slurm, until

    def simulator(x, d):
        held = b"x" * 2**29 if x[0] > 2.6 else b""
        time.sleep(60 if held else 0)
        return {"y": x[0] ** 2, "stress": 10 * x[0], "strain": np.inf}

    def advance(budget, **options):
        queue = pmi.BatchQueue(wait=False, memory="300MB", **options)
        campaign.run(simulator, budget=budget, executor=queue, n_workers=5, progressbar=False)
        return queue

    campaign = pmi.Campaign(spring_problem(), folder, criterion=None, random_seed=0)
    with local_slurm() as slurm:
        advance(5)
        until(lambda: not slurm.alive())
        advance(6, options=["--hold"]).cancel(folder)
        advance(6, options=["--hold"])
    campaign.withdraw(0, reason="old mesh")
    shutil.rmtree(folder / "jobs")
    (folder / "writer.lock").unlink()


def beam_propagation(folder):
    inputs = {"strength": stats.norm(10, 1), "load": stats.norm(4, 1)}
    return pmi.Propagation(inputs, folder, below=0.0, label="margin", n_initial=5, random_seed=0)


def write_propagation(folder):
    """A first design, aimed runs with their rounds, a further output, and a pending run."""
    propagation = beam_propagation(folder)
    propagation.run(
        lambda x, d: {"margin": x[0] - x[1], "ratio": x[1] / x[0]}, budget=8, progressbar=False
    )
    propagation.ask()
    (folder / "writer.lock").unlink()


def surface(points):
    a, b = points.T
    return np.column_stack([np.exp(2 * a) * np.sin(3 * b), a * b**2])


def fitted_emulators():
    rng = np.random.default_rng(0)
    points, many = rng.uniform(0.1, 1, (14, 2)), rng.uniform(0.1, 1, (20, 2))
    rough = surface(points)[:, 0] + rng.normal(0, 0.05, 14)
    options = {"nugget": True, "scales": ["log"], "bounds": [(0.1, 1)] * 2}
    yield "plain", pmi.Kriging().fit(points, surface(points))
    yield "rough", pmi.Kriging("squared_exponential", "linear", **options).fit(points, rough)
    if pmi.__version__ == "0.1.0":
        return
    yield "learned", pmi.Kriging.learned().fit(many, surface(many))
    curves = decay(points, np.linspace(0, 2, 6))
    yield "curves", pmi.Kriging.learned().fit(points, np.stack([curves, curves**2], axis=-1))
    coarse = pmi.Kriging.learned().fit(many, 1.1 * surface(many) + 0.2 * many)
    yield "coarse", pmi.Kriging.learned().fit(points, surface(points), low_fidelity=coarse)


def answers(emulator):
    """What a stored emulator must go on giving."""
    points = np.random.default_rng(1).uniform(0.1, 1, (3, 2))
    mean, sd = emulator.predict(points, return_std=True)
    left_out_mean, left_out_sd = emulator.leave_one_out()
    extended = emulator.with_runs(points[:1], mean[:1] + sd[:1])
    return {
        "mean": mean,
        "sd": sd,
        "covariance": emulator.predict(points[:2], return_cov=True)[1],
        "left_out_mean": left_out_mean[:3],
        "left_out_sd": left_out_sd[:3],
        "q2": emulator.q2(),
        "mean_with_a_run": extended.predict(points),
        "length_scale_": emulator.length_scale_,
        "variance_": emulator.variance_,
        "nugget_": emulator.nugget_,
    }


def write_kriging(folder):
    folder.mkdir()
    for name, emulator in fitted_emulators():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(emulator, protocol=4))
        expected = {key: np.asarray(value).tolist() for key, value in answers(emulator).items()}
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


def documented_paths():
    """Everything that the release's docs/api.md shows, as paths from the package."""
    page = (Path(pmi.__file__).parents[1] / "docs/api.md").read_text()
    for path, members in re.findall(r":: pymc_inverse\.([\w.]+)\n(   :members:)?", page):
        value = resolve(path)
        if inspect.ismodule(value):
            for name in value.__all__:
                yield from with_members(f"{path}.{name}")
        elif members or hasattr(value, "dist"):
            yield from with_members(path)
        else:
            yield path


def with_members(path):
    yield path
    value = resolve(path)
    if not inspect.isclass(value):
        return
    for name, member in vars(value).items():
        described = inspect.isroutine(member) or isinstance(member, property)
        if described and not name.startswith("_") and (member.__doc__ or name == "dist"):
            yield f"{path}.{name}"


def resolve(path):
    return pkgutil.resolve_name(f"pymc_inverse.{path}")


def parameters(value):
    """Of the call: each one's name and kind, and its default if it has one."""
    if hasattr(value, "competence"):  # a PyMC step, whose __new__ takes anything
        found = list(inspect.signature(value.__init__).parameters.values())[1:]
    else:
        found = list(inspect.signature(value).parameters.values())
    written = []
    for parameter in found:
        default = parameter.default
        plain = isinstance(default, str | int | float | tuple | None)
        default = default if plain or default is parameter.empty else ...
        written.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(written)).replace("Ellipsis", "...")


def attributes(value):
    """Those under a docstring's heading "Attributes", and a dataclass's fields."""
    section = re.search(r"^Attributes\n-+\n(.*?)(\n\n\S|\Z)", inspect.getdoc(value), re.S | re.M)
    lines = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section[1], re.M) if section else []
    names = [name for line in lines for name in line.split(", ")]
    if dataclasses.is_dataclass(value):
        names += [field.name for field in dataclasses.fields(value)]
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def write_names(path):
    lines = ["__version__"]
    for name in documented_paths():
        value = resolve(name)
        try:
            lines.append(name + parameters(value))
        except (TypeError, ValueError):  # a property, or a plain exception
            lines.append(name)
        if inspect.isclass(value):
            lines += [f"{name}: {attribute}" for attribute in attributes(value)]
    path.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    release = pmi.__version__.replace(".", "_")
    jobs = {
        "names": (write_names, HERE / f"names_{release}.txt"),
        "kriging": (write_kriging, HERE / f"kriging_{release}"),
        "campaign": (write_campaign, HERE / f"campaign_{release}"),
        "format_3": (write_format_3, HERE / "campaign_format_3"),
        "propagation": (write_propagation, HERE / "propagation_format_3"),
    }
    for write, target in map(jobs.__getitem__, sys.argv[1:]):
        if not target.exists():
            write(target)
