"""Finding the trees that lie beside a source's catalogues, and keeping them in the store."""

from collections.abc import Callable
from dataclasses import replace

from hmtree.errors import HmtreeError, warn
from hmtree.jobs.job import Job, content_of, digest
from hmtree.readers.base import ReadOptions, Source, Trees
from hmtree.readers.imported import abacus, consistent_trees, gadget4

STAGE = "source_trees"
# For each format of catalogues, how its trees are found, and what is looked for.
_FINDERS: dict[str, tuple[Callable[[Source], Trees | None], str]] = {
    "abacus": (abacus.find_beside, abacus.LOOKS_FOR),
    "gadget4": (gadget4.find_beside, gadget4.READER.looks_for),
    "rockstar": (consistent_trees.find_beside, consistent_trees.READER.looks_for),
}


def with_trees(source: Source) -> Source:
    """The source with the trees beside it, if any. They are its default if it has no particles."""
    find, _ = _FINDERS.get(source.simulation.source_format, (None, ""))
    trees = source.trees or (find(source) if find else None)
    if trees is None:
        return source
    return replace(
        source,
        trees=trees,
        default_method=source.default_method if source.simulation.tracers else "imported",
        defaults=source.defaults | ({"cleaning_rules": "imported"} if trees.has_cleaning else {}),
    )


def no_trees(source: Source) -> HmtreeError:
    """The error for a source that has no trees to import."""
    name = source.simulation.source_format
    if name not in _FINDERS:
        return HmtreeError(
            f"hmtree imports no trees beside catalogues in the {name} format, only beside "
            f"{', '.join(_FINDERS)}. Leave out --method, and it builds its own."
        )
    return HmtreeError(
        f"There are no trees to import beside {source.epochs[0].slabs[0].files[0]}. "
        f"hmtree looked for {_FINDERS[name][1]}. Put them there."
    )


def keep_trees(job: Job, source: Source, options: ReadOptions) -> list[str]:
    """Add the stage that holds the source's trees. Returns what is missing from them."""
    halos = digest(content_of(job.manifest.parts("halos")))
    if source.trees:
        files, make = source.trees.plan(job, options)
        inputs = [files, options.allow_incomplete]
        stage = job.stage(STAGE, inputs, make, job.manifest.parts("halos"))
        stage.facts["halos"] = halos
    else:
        # The tree files have gone since they were imported, which does no harm to the same haloes.
        kept = job.writer.published.stages.get(STAGE) if job.writer.published else None
        if kept is None or kept.facts["halos"] != halos:
            raise no_trees(source)
        stage = job.manifest.stages[STAGE] = kept
    job.manifest.columns = stage.facts.get("columns", {}) | job.manifest.columns
    for omission in stage.facts["omissions"]:
        warn(f"Left out: {omission}.")
    return stage.facts["omissions"]
