-- One row is a halo $gap epochs earlier that a halo claims, by steps (ii) to (v) of
-- Bose et al. 2022, section 2.4: as a progenitor, or as its best match, which at a
-- gap of 1 is the main progenitor and at a gap of 2 MainProgenitorPrec.
--
-- A halo's associations are stored together, best match first, and are read in that
-- order. So the best is the first to pass the thresholds.
with candidates as (
    select
        halo_id,
        progenitor_id,
        if($match_by = 'merit', (f_donate * f_match * 1e9)::bigint, n_shared) as strength,
        $gap = 1 and f_donate >= $f_thresh as is_listed,
        f_match > 0 and halo_id is distinct from lag(halo_id) over () as is_main
    from {associations}
    where is_traced and gap = $gap
        and distance <= $r_max and progenitor_n_tracers >= $min_candidate_tracers
    offset 0 -- or the filter below works the two flags out again
)

select * from candidates where is_listed or is_main
