-- One row is a link that ends in a halo from $low to $high. The merger of a halo
-- that later jumped was only a passing one, and is left out.
select halo_id, progenitor_id, is_main, $snapshot::integer as snapshot
from {arriving}
where progenitor_id not in (select progenitor_id from {jumpers})
union all
select halo_id, progenitor_id, true, snapshot
from {jumpers}
where halo_id between $low and $high
order by halo_id, progenitor_id
