-- One row is a halo and a halo of the snapshot before that has tracers in it. Where
-- all of a progenitor's members are tracers, the associations have the count.
select halo_id, progenitor_id, n_shared
from {associations}
where progenitor_id not in (select halo_id from {partial})
union all
select halo_id, progenitor_id, sum(n_shared)::bigint
from {shares}
group by halo_id, progenitor_id
