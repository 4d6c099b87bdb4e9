-- One row is a halo and a halo of the two epochs before it, with what they share
-- among a stretch of the particles. This is the definition of the join; the numba
-- engine must give the same sums.
--
-- A tracer counts with its weight at the later epoch. Weights are scaled to whole
-- numbers, so that their sum does not depend on the order of the rows.
with later as (
    select particle_id, halo_id, ceil(weight::double * $scale)::bigint as weight
    from {memberships}
)

select
    later.halo_id,
    earlier.halo_id as progenitor_id,
    count(*) as n_shared,
    sum(later.weight)::bigint as shared_weight
from {earlier_memberships} as earlier
join later using (particle_id)
group by later.halo_id, earlier.halo_id
