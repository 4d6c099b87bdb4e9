"""Light cones: where branches cross an observer's past cone. The SQL is in `ingest/lightcone`."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hmtree.cosmology import SPEED_OF_LIGHT
from hmtree.jobs.blocks import holding, load_within, of_snapshots, reaching, rows_of, waves
from hmtree.jobs.ids import ids_of
from hmtree.jobs.job import Job, Task, collect
from hmtree.jobs.workspace import Input, Workspace
from hmtree.parameters import Values
from hmtree.store.manifest import Output, Part
from hmtree.trees.sky import Sky
from hmtree.trees.tracks import NO_POINTS, as_points, track_block


def sky_of(job: Job, parameters: Values) -> Sky:
    """The geometry that these parameters ask for. One that is too large is refused."""
    depth = None
    if parameters["fill_to_redshift"] is not None:
        table = job.workspace.load(job.manifest.parts("distances")[0])
        z = min(parameters["fill_to_redshift"], job.manifest.snapshots[0]["redshift"])
        depth = max(0.0, float(np.interp(z, table["redshift"], table["comoving_distance"])))
    sky = Sky.of(job.manifest.simulation, parameters, depth)
    sky.check_size()
    return sky


def make_lightcone(job: Job, method: str, parameters: Values, key: str) -> Output:
    """Write `<method>_lightcone` and `<method>_observers`."""
    sky, relation = sky_of(job, parameters), f"{method}_lightcone"
    halves = _half_steps(job, key, method, sky) or job.run("Halving steps", key, [_no_halves])
    corners = [corner for output in halves for corner in output.facts["corners"]] or [[0.0] * 3]
    low, high = np.min(corners, axis=0).tolist(), np.max(corners, axis=0).tolist()
    copies = job.workspace.spill(None, sky.copies(low, high), key="observer")
    settings = vars(sky) | {
        "max_redshift": parameters["fill_to_redshift"] or np.inf,
        "speed_of_light": SPEED_OF_LIGHT,
    }
    cross = partial(_cross, relation, copies, job.manifest.parts("distances"), settings)
    table = job.workspace.load(copies)
    tasks: list[Task] = []
    for output in halves:
        part, shell = output["halves"], output.facts["shell"]
        count = len(_in_shell(table, shell)) if part.rows else 0
        at_once = max(1, job.workspace.budget.halos // max(part.rows, 1))
        tasks += [
            partial(cross, part, shell, slice(i, i + at_once)) for i in range(0, count, at_once)
        ]
    # With no crossing at all, an empty file still gives the view its columns.
    tasks = tasks or [partial(cross, halves[0]["halves"], [0.0, 0.0], slice(0))]
    crossings = collect(job.run("Crossing the light cone", key, tasks), relation)[relation]
    crossings = [part for part in crossings if part.rows] or crossings[:1]
    observers = {"observer": np.arange(len(sky.observers), dtype=np.int32)}
    observers |= dict(zip("xyz", np.array(sky.observers).T, strict=True))
    listed = job.workspace.write(f"{method}_observers", None, observers, key="observer")
    facts = {"crossings": sum(part.rows for part in crossings)}
    return Output({relation: crossings, f"{method}_observers": [listed]}, facts)


def _half_steps(job: Job, key: str, method: str, sky: Sky) -> list[Output]:
    """The half steps that the cone may meet."""
    chi = [snapshot["comoving_distance"] for snapshot in job.manifest.snapshots]
    reach = max(1, job.manifest.stages[f"{method}/trees"].facts["longest_link"])
    met = [
        s
        for s in range(len(chi))
        for near, far in sky.distance_range()
        if chi[min(s + reach, len(chi) - 1)] <= far and chi[max(s - reach, 0)] >= near
    ]
    if not met:
        return []
    trees = of_snapshots(job.manifest.parts(f"{method}_trees"), *range(min(met), max(met) + 1))
    halos, spans = job.manifest.halos_of(method), [part.span for part in trees]
    step, tracked = job.step("Following branches", key, len(trees)), list[Output]()
    for wave in waves(trees):
        own = of_snapshots(halos, trees[wave[0]].snapshot or 0)
        track = partial(track_block, own, collect(tracked, "tracks")["tracks"], spans, sky, chi)
        tracked += step.run([partial(track, trees[i]) for i in wave])
    later, wanted = reaching(tracked, "tracks"), reaching(tracked, "wanted")
    tasks = [
        partial(_find_heirs, output["tracks"], [output["wanted"], *wanted[i]], later[i], chi)
        for i, output in enumerate(tracked)
    ]
    paths = collect(job.run("Finding heirs", key, tasks), "paths")["paths"]
    return job.run("Halving steps", key, [partial(_halve, part, paths, chi) for part in paths])


def _rows_for(ids: np.ndarray, parts: Sequence[Part], workspace: Workspace) -> pa.Table:
    """The rows of these scratch files that are about these haloes."""
    wanted, pieces = pa.array(ids), []
    for part in holding(parts, ids):
        table = workspace.load(part)
        pieces.append(table.filter(pc.is_in(table["halo_id"], wanted)))
    return pa.concat_tables(pieces)


def _find_heirs(
    own: Part, wanted: Sequence[Part], later: Sequence[Part], chi: list[float], workspace: Workspace
) -> Output:
    """A halo's two half steps are wide, so each file of `paths` holds only a part of a block."""
    tracks, listed = workspace.load(own), load_within(workspace, wanted, "halo_id", own.span)
    ids, is_wanted = tracks["halo_id"].to_numpy(), np.zeros(len(tracks), bool)
    is_wanted[rows_of(ids, listed["halo_id"].to_numpy())] = True
    rows, size, paths = np.flatnonzero(is_wanted), max(workspace.budget.halos // 3, 1), []
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        heirs = [tracks[:0]]
        for table in map(workspace.load, later):
            main = ids_of(table["main_progenitor_id"])
            found = np.flatnonzero((main >= ids[some[0]]) & (main <= ids[some[-1]]))
            heirs.append(table.take(found[is_wanted[rows_of(ids, main[found])]]))
        inputs = {"tracks": tracks.take(some), "later_tracks": pa.concat_tables(heirs)}
        points = {name: as_points(table, chi) for name, table in inputs.items()}
        paths.append(workspace.spill(own.snapshot, workspace.sql("lightcone/heir", points)))
    return Output({"paths": paths})


def _halve(own: Part, paths: Sequence[Part], chi: list[float], workspace: Workspace) -> Output:
    table, snapshot = workspace.load(own), own.snapshot or 0
    earlier = _rows_for(ids_of(table["main_progenitor_id"]), paths, workspace)
    halves = workspace.sql(
        "lightcone/halves",
        {"paths": table, "earlier_paths": earlier},
        chi_before=chi[snapshot - 1] if snapshot else None,
        chi_after=chi[snapshot + 1] if snapshot + 1 < len(chi) else None,
        speed_of_light=SPEED_OF_LIGHT,
    )
    facts: dict[str, list] = {"corners": [], "shell": [0.0, 0.0]}
    if len(halves):
        ends = pa.chunked_array(halves["start"].chunks + halves["stop"].chunks)
        bounds = [pc.min_max(pc.struct_field(ends, name)).as_py() for name in ("chi", *"xyz")]
        low, high = ([bound[end] for bound in bounds] for end in ("min", "max"))
        facts = {"corners": [low[1:], high[1:]], "shell": [low[0], high[0]]}
    return Output({"halves": [workspace.spill(snapshot, halves)]}, facts)


def _no_halves(workspace: Workspace) -> Output:
    """An empty file, which still has the columns."""
    paths = workspace.sql("lightcone/heir", dict.fromkeys(("tracks", "later_tracks"), NO_POINTS))
    part = workspace.spill(0, paths)
    return _halve(part, [part], [0.0], workspace)


def _in_shell(copies: pa.Table, shell: Sequence[float]) -> pa.Table:
    near, far = copies["near"].to_numpy(), copies["far"].to_numpy()
    return copies.filter((near <= shell[1]) & (far >= shell[0]))


def _cross(
    relation: str,
    copies: Part,
    distances: Sequence[Part],
    settings: Values,
    halves: Part,
    shell: Sequence[float],
    share: slice,
    workspace: Workspace,
) -> Output:
    inputs: dict[str, Input] = {
        "halves": workspace.load(halves),
        "copies": _in_shell(workspace.load(copies), shell)[share],
        "distances": distances,
    }
    rows = workspace.sql("lightcone/cross", inputs, snapshot=halves.snapshot, **settings)
    return Output({relation: [workspace.write(relation, halves.snapshot, rows)]})
