-- One row is an orphan in a halo. A halo with no main progenitor claims it. Each
-- row of the hosts is the halo of the sighting in the same place.
select
    sighting.* exclude (may_jump),
    host.n_tracers as n_members,
    may_jump and host.main_id is null as is_claimed
from {sightings} as sighting
positional join {hosts} as host
order by sighting.halo_id, sighting.progenitor_id
