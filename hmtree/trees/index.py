"""The tree index, which lets the views answer without recursion. `docs/store.md` explains it.

It follows links one epoch at a time. In SQL each such step is a hash join; here it is a lookup by
position, which is what lets a build take a fraction of the time of the particle join.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from hmtree.jobs.blocks import reaching, waves
from hmtree.jobs.job import Job, collect, total
from hmtree.store.manifest import Output, Part, Span
from hmtree.trees.grow import grow_block
from hmtree.trees.number import number_block, write_stretch
from hmtree.trees.walk import walk_block


def index_trees(
    job: Job, key: str, method: str, links: Sequence[Part], major_ratio: float
) -> Output:
    """From a method's links, write its trees, mergers and histories, and the index's own files."""
    redshifts = [snapshot["redshift"] for snapshot in job.manifest.snapshots]
    n_halos = sum(part.rows for part in links)
    budget = job.workspace.budget
    stretch = max(1, min(2 * budget.halos, max(500_000, -(-n_halos // (2 * budget.threads)))))
    grown = _grow(job, key, method, links, redshifts, major_ratio)
    numbered = _number(job, key, method, links, grown, redshifts, stretch)
    pasts, numbers = collect(grown, "grown")["grown"], collect(numbered, "numbered")["numbered"]
    sources = defaultdict[int, list[tuple[Part, Part]]](list)
    for past, output in zip(pasts, numbered, strict=True):
        for place in output.facts["reaches"]:
            sources[place].append((past, output["numbered"]))
    tasks = [
        partial(
            write_stretch, method, Span(low, min(low + stretch, n_halos) - 1), sources[i], redshifts
        )
        for i, low in enumerate(range(0, max(n_halos, 1), stretch))
    ]
    tasks += [partial(walk_block, method, i, pasts, numbers, redshifts) for i in range(len(links))]
    outputs = grown + numbered + job.run("Walking branches", key, tasks)
    relations = ("trees", "mergers", "histories", "runs", "tree_order")
    facts = {
        "halos": n_halos,
        "traced": total(grown, "traced"),
        "linked": total(grown, "linked"),
        "longest_link": max(output.facts["longest_link"] for output in grown),
    }
    return Output(collect(outputs, *(f"{method}_{name}" for name in relations)), facts)


def _grow(
    job: Job, key: str, method: str, links: Sequence[Part], redshifts: list[float], ratio: float
) -> list[Output]:
    step = job.step("Growing trees", key, len(links))
    spans = [part.span for part in links]
    grown: list[Output] = []
    for wave in waves(links):
        earlier, descending = collect(grown, "grown")["grown"], reaching(grown, "grown")
        z = redshifts[links[wave[0]].snapshot or 0]
        grown += step.run(
            [
                partial(grow_block, method, links[i], earlier, descending[i], spans, z, ratio)
                for i in wave
            ]
        )
    return grown


def _number(
    job: Job,
    key: str,
    method: str,
    links: Sequence[Part],
    grown: list[Output],
    redshifts: list[float],
    stretch: int,
) -> list[Output]:
    """Trees are numbered by the snapshot of their root, from the last, and then by its ID."""
    step = job.step("Numbering trees", key, len(links))
    numbered: dict[int, Output] = {}
    next_root = 0
    for wave in reversed(waves(links)):
        starts = np.cumsum([next_root] + [grown[i].facts["rooted"] for i in wave]).tolist()
        next_root, z = starts.pop(), redshifts[links[wave[0]].snapshot or 0]
        tasks = []
        for i, start in zip(wave, starts, strict=True):
            reached = [j for j in grown[i].facts["reaches"] if j in numbered]
            later = [(grown[j]["children"], numbered[j]["numbered"]) for j in reached]
            tasks.append(
                partial(number_block, method, links[i], grown[i]["grown"], later, start, z, stretch)
            )
        numbered |= dict(zip(wave, step.run(tasks), strict=True))
    return [numbered[i] for i in range(len(links))]
