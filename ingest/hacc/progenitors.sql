-- One row is a halo and one that descends into it. The main progenitor is the
-- heaviest, and on a tie, to within $rounding, the lower ID.
with totals as materialized (
    select descendant_id, count(*) as n, min(halo_id) as first_id, max(mass) as most
    from {descents}
    group by descendant_id
),

-- Most haloes have one progenitor, and no choice to make.
rivals as materialized (
    select descendant_id as halo_id, halo_id as progenitor_id, mass, most
    from {descents}
    join (from totals where n > 1) using (descendant_id)
),

mains as (
    select halo_id, min(progenitor_id) as main_id
    from rivals
    where mass >= most * (1 - $rounding::double)
    group by halo_id
)

select halo_id, progenitor_id, progenitor_id = main_id as is_main, $snapshot::integer as snapshot
from rivals
join mains using (halo_id)
union all
select descendant_id, first_id, true, $snapshot::integer from totals where n = 1
order by halo_id, progenitor_id
