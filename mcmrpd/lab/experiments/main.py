"""Running experiments on every core, and writing down what they found."""

import csv
import gc
import os
import signal
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path

from mcmrpd.ctl.tables import table
from mcmrpd.lab.experiments import aggregation, in_tree, isp, kernel, plots, probing, search
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job
from mcmrpd.lab.experiments.samples import Estimate, Sample, Samples
from mcmrpd.lab.topologies import reading
from mcmrpd.lab.topologies.extras import library

SIMULATED = {
    "mcmrp": isp.EXPERIMENT,
    "probing": probing.EXPERIMENT,
    "in-tree": in_tree.EXPERIMENT,
    "mqma": aggregation.EXPERIMENT,
    "search": search.EXPERIMENT,
}
EXPERIMENTS = SIMULATED | {"kernel": kernel.EXPERIMENT}


def reproduce(
    names: Sequence[str], runs: int | None, seed: int, graph: str | None, folder: Path
) -> None:
    """What could fail is tried before any run."""
    for name in ("matplotlib", "scipy", "topohub", "tqdm"):
        library(name)
    if "search" in names:
        what = "generated graphs"
        if graph:
            what = f"{len(reading.load(graph).names):,} domains of {graph}"
        hint = "" if graph else " Give --as-graph for a real one."
        print(f"The on-tree search runs on {what}.{hint}")
    jobs = {
        name: list(EXPERIMENTS[name].jobs(runs or EXPERIMENTS[name].runs, seed, graph))
        for name in names
    }
    folder.mkdir(parents=True, exist_ok=True)
    pool = ProcessPoolExecutor(len(os.sched_getaffinity(0)), initializer=_prepare_worker)
    try:
        # All are handed out at once, so that no core waits at the end of an experiment.
        futures = {n: [pool.submit(job) for job in jobs[n]] for n in names if n in SIMULATED}
        for name in sorted(names, key=lambda each: each not in SIMULATED):
            done = (
                (e.result() for e in as_completed(futures[name]))
                if name in futures
                else _here(jobs[name])
            )
            bar = library("tqdm").tqdm(
                done, desc=name, total=len(jobs[name]), unit="run", mininterval=1
            )
            _conclude(folder / name, EXPERIMENTS[name], Samples(e for each in bar for e in each))
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"\nEach run's figures, their means, the claims and the plots are in {folder}.")


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.freeze()
    gc.set_threshold(200_000)


def _here(jobs: Iterable[Job]) -> Iterator[list[Sample]]:
    """One at a time, since real daemons need the machine to themselves."""
    return (job() for job in jobs)


def _conclude(stem: Path, experiment: Experiment, samples: Samples) -> None:
    claims, rows = list(experiment.claims(samples)), list(experiment.table(samples))
    means = ((*name, *series.estimate) for name, series in samples.series.items())
    _write(f"{stem}-runs.csv", Sample._fields, samples.all)
    _write(f"{stem}-means.csv", (*Sample._fields[:4], *Estimate._fields), means)
    _write(f"{stem}-claims.csv", Claim._fields, claims)
    _write(f"{stem}-settings.csv", list(rows[0]), (row.values() for row in rows))
    plots.save(stem, experiment.title, partial(experiment.draw, samples))
    print(f"\n{experiment.title}\n\n{table(Claim._fields, [each._asdict() for each in claims])}")
    print(f"\n{table(list(rows[0]), rows)}\n", flush=True)


def _write(path: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{e:.6g}" if isinstance(e, float) else e for e in row] for row in rows)
