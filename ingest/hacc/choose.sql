-- One row is a halo and its descendant, or one fragment of a halo that is split
-- and the fragment's descendant (Rangel et al. 2017, section IV A, steps 2 and 3).
--
-- A label is a halo or a fragment of the next epoch, or -1 for none. Other negative
-- labels stand for what a split halo has left over, and name its largest fragment.
-- That is never significant, and only a halo with nothing better descends into it.
-- Ties go to the lower ID.
with totals as materialized (
    select halo_id, min(label) as first, max(label) as last, sum(n_shared)::bigint as n
    from {overlaps}
    where label != -1
    group by halo_id
),

-- Most haloes have one label, and no choice to make.
overlap as materialized (
    select
        halo_id,
        abs(label) as descendant_id,
        sum(n_shared)::bigint as n,
        label > 0 and n >= $min_split as is_significant,
        if(label > 0, n, -1 / n) as merit
    from {overlaps}
    semi join (select halo_id from totals where first != last) using (halo_id)
    where label != -1
    group by halo_id, label
),

summary as (
    select
        halo_id,
        max(merit) as best_merit,
        count_if(is_significant) > 1 as is_split,
        sum(if(is_significant, n, 0))::bigint as n_significant
    from overlap
    group by halo_id
),

candidates as materialized (
    select overlap.*, merit = best_merit as is_best, is_split, n_significant
    from overlap
    join summary using (halo_id)
    where if(is_split, is_significant, merit = best_merit)
),

best as (
    select halo_id, min(descendant_id) as best_id from candidates where is_best group by halo_id
)

select
    halo_id,
    descendant_id,
    n as n_shared,
    if(is_split, n_significant, null) as n_significant,
    descendant_id = best_id as is_largest
from candidates
join best using (halo_id)
where is_split or descendant_id = best_id
union all
select halo_id, abs(first), n, null, true from totals where first = last
order by halo_id, descendant_id
