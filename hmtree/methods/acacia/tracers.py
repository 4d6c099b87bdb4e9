"""Choosing each halo's most bound members, which alone are traced to the next snapshot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hmtree.errors import HmtreeError, warn
from hmtree.jobs.blocks import of_snapshots, rows_of
from hmtree.jobs.ids import NONE, ids_of, or_null
from hmtree.jobs.job import Job, collect, total
from hmtree.jobs.workspace import Workspace
from hmtree.kernels import kernel
from hmtree.methods.acacia.unbinding import Unbinding, plan_unbinding
from hmtree.parameters import Values
from hmtree.sorting import permuted
from hmtree.store.manifest import Output, Part

_UNRANKED = 2**63 - 1
_LEAST_ROW_GROUP = 8192
_NEEDS = {
    "source": "a binding order from the source. Leave the flag out",
    "unbinding": "the particles' positions and velocities. Ingest with --keep-positions",
}


@dataclass(frozen=True)
class _Choice:
    """How to choose among the members in one file."""

    halos: Part
    members: Part
    order: str
    limit: int
    unbinding: Unbinding | None


def choose_tracers(job: Job, key: str, parameters: Values) -> Output:
    """Rank the members of all haloes. The files, but for `acacia_tracer_orders`, are scratch:

    - `heads`: each halo's `most_bound_id`, and `is_partial` if not all its members are tracers.
    - `tracers`: those of the partial haloes, laid out as `memberships`.
    - `members`: `memberships`, with the `binding_rank` that unbinding gave, where it was used.
    """
    halos, memberships = job.manifest.parts("halos"), job.manifest.parts("memberships")
    snapshots, limit = range(len(job.manifest.snapshots)), parameters["max_tracers"]
    tasks = [partial(_survey, of_snapshots(memberships, s)) for s in snapshots]
    surveys = job.run("Looking for a binding order", key, tasks)
    orders = [_order(s, surveys[s].facts, parameters["tracer_order"]) for s in snapshots]
    choices = []
    for own, members in zip(halos, memberships, strict=True):
        order = orders[own.snapshot or 0]
        unbinding = plan_unbinding(job.manifest, own, parameters) if order == "unbinding" else None
        choices.append(_Choice(own, members, order, limit, unbinding))
    chosen = job.run("Choosing tracers", key, [partial(_choose, choice) for choice in choices])
    parts = collect(chosen, "heads", "tracers", "members")
    rows = []
    for s in snapshots:
        facts = [out.facts for out, own in zip(chosen, halos, strict=True) if own.snapshot == s]
        rows.append(_record(s, orders[s], facts, parameters))
    _warn_of_weakness(rows, [out.facts for out in chosen], limit)
    parts["acacia_tracer_orders"] = [
        job.workspace.write("acacia_tracer_orders", None, _as_table(rows), key="snapshot")
    ]
    job.accept(parts["acacia_tracer_orders"])
    return Output(parts, {"unranked": total(chosen, "unranked")})


def _survey(memberships: Sequence[Part], workspace: Workspace) -> Output:
    (row,) = workspace.sql("acacia/survey", {"memberships": memberships}).to_pylist()
    return Output({}, row)


def _order(snapshot: int, offered: dict[str, bool], wanted: str) -> str:
    if offered["is_empty"] or wanted == "weight":
        return "weight"
    if wanted == "auto":
        return next((order for order in _NEEDS if offered[order]), "weight")
    if not offered[wanted]:
        raise HmtreeError(
            f"At snapshot {snapshot} the store lacks what --tracer-order {wanted} needs: "
            f"{_NEEDS[wanted]}, or give --tracer-order auto."
        )
    return wanted


def _choose(choice: _Choice, workspace: Workspace) -> Output:
    halos, members = workspace.load(choice.halos, "halo_id", "n_tracers"), choice.members
    ids, counts = halos["halo_id"].to_numpy(), halos["n_tracers"].to_numpy()
    column = "weight" if choice.order == "weight" else "binding_rank"
    if choice.unbinding:
        table = choice.unbinding.ranked(members, workspace)
        members = _write_members(table, members, workspace)
    else:
        table = workspace.load(members, "halo_id", "particle_id", column)
    owners, particles = table["halo_id"].to_numpy(), table["particle_id"].to_numpy()
    if column == "weight":
        # The bits of a positive float rise with it.
        scores = ~table[column].to_numpy().view(np.int32) & np.int32(2**31 - 1)
    else:
        scores = ids_of(table[column]).astype(np.int32)
    most_bound, n_chosen, picked = _pick(
        rows_of(ids, owners), particles, scores, counts, choice.limit
    )
    heads = {"halo_id": ids, "most_bound_id": or_null(most_bound), "is_partial": n_chosen < counts}
    tracers = {"halo_id": permuted(owners, picked), "particle_id": permuted(particles, picked)}
    tracers["weight"] = np.zeros(len(picked), np.float32)
    return Output(
        {
            "heads": [workspace.spill(members.snapshot, heads)],
            "tracers": [_write_members(pa.table(tracers), members, workspace)],
            "members": [members],
        },
        {
            "chosen": int(n_chosen.sum()),
            "unranked": int(((n_chosen == 0) & (counts > 0)).sum()),
            "longest": int(n_chosen.max(initial=0)),
            "largest": int(counts.max(initial=0)),
            "scores": [int(scores.min()), int(scores.max())] if len(scores) else [],
        },
    )


def _write_members(table: pa.Table, like: Part, workspace: Workspace) -> Part:
    """A scratch file that can be read by ranges of particle ID, as finely as its original."""
    row_group = max(_LEAST_ROW_GROUP, len(table) // max(1, len(like.fences)))
    return workspace.write(
        workspace.scratch, like.snapshot, table, key="particle_id", row_group=row_group
    )


@kernel
def _pick(
    rows: np.ndarray, particles: np.ndarray, scores: np.ndarray, counts: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take up to `limit` members of each halo: those of least score, but none below 0.

    Returns each halo's first particle and its number of tracers, and the positions of the tracers
    of the haloes that have other members too.
    """
    n_halos, room = len(counts), 1
    least, first, n_ranked = np.full(n_halos, _UNRANKED), np.full(n_halos, NONE), counts.copy()
    # The keys of each halo that is over the limit are put together. The others all go to place 0.
    ends = np.zeros(n_halos, np.int64)
    for k in range(n_halos):
        if counts[k] > limit:
            ends[k], room = room, room + counts[k]
    keys, bar = np.empty(room, np.int64), np.full(n_halos, -1)
    for i in range(len(rows)):
        halo, key = np.uint64(rows[i]), _key(scores[i], particles[i])
        if key < 0:
            n_ranked[halo] -= 1
        else:
            least[halo], keys[np.uint64(ends[halo])] = min(least[halo], key), key
            ends[halo] += ends[halo] > 0
    for k in range(n_halos):
        if n_ranked[k] > limit:
            bar[k] = _nth_least(keys[ends[k] - n_ranked[k] : ends[k]], limit - 1)
        elif n_ranked[k] < counts[k]:
            bar[k] = _UNRANKED
    picked, count = np.empty(len(rows), np.int64), np.uint64(0)
    for i in range(len(rows)):
        halo, key, picked[count] = np.uint64(rows[i]), _key(scores[i], particles[i]), i
        count += np.uint64((key >= 0) & (key <= bar[halo]))
        if key == least[halo] and first[halo] == NONE:
            first[halo] = particles[i]
    return first, np.minimum(n_ranked, limit), picked[:count]


@kernel
def _key(score: int, particle: int) -> int:
    """Ties go by a hash. Low IDs lie at one edge of a halo's initial patch, and fall in late."""
    mixed = particle * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 32)) * 0x5851F42D4C957F2D
    return np.int64(score) << 32 | (mixed >> 32) & 0xFFFFFFFF  # type: ignore[return-value]


@kernel
def _nth_least(keys: np.ndarray, n: int) -> int:
    """Quickselect, with no branch on a key. It shuffles the keys."""
    while True:
        keys[0], keys[len(keys) // 2] = keys[len(keys) // 2], keys[0]
        pivot, below = keys[0], np.uint64(1)
        for i in range(1, len(keys)):
            key = keys[i]
            keys[i], keys[below] = keys[below], key
            below += np.uint64(key < pivot)
        end = int(np.int64(below))
        if n == end - 1:
            return pivot
        keys, n = (keys[1:end], n) if n < end - 1 else (keys[end:], n - end)


def _record(snapshot: int, order: str, facts: list[Values], parameters: Values) -> Values:
    scores = {score for fact in facts for score in fact["scores"]}
    if order == "unbinding":
        order = f"{parameters['unbinding']} unbinding"
    elif order == "weight" and len(scores) == 1:
        order = "random"
    return {
        "snapshot": snapshot,
        "tracer_order": order if scores else None,
        "n_chosen": sum(fact["chosen"] for fact in facts),
    }


def _as_table(rows: list[Values]) -> pa.Table:
    kinds = {"snapshot": pa.int32(), "tracer_order": pa.string(), "n_chosen": pa.int64()}
    return pa.Table.from_pylist(rows, pa.schema(kinds))


def _warn_of_weakness(rows: list[Values], facts: list[Values], limit: int) -> None:
    orders = sorted({row["tracer_order"] for row in rows} - {None})
    longest, largest = (max(fact[name] for fact in facts) for name in ("longest", "largest"))
    if "random" in orders:
        warn(
            "There are haloes with no binding order, positions or weights, so their tracers and "
            "orphans are members taken at random. If the source has the particles' positions, "
            "ingest with --keep-positions."
        )
    if len(orders) > 1:
        warn(
            f"Tracers are ordered in different ways at different snapshots ({', '.join(orders)}). "
            "The view acacia.tracer_orders says which."
        )
    if "source" in orders and longest < min(limit, largest):
        warn(
            f"The source ranks at most {longest} members of a halo, so --max-tracers {limit} gives "
            "no more. For more, ingest with --keep-positions and --tracer-order unbinding."
        )
