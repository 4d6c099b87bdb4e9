-- One row is a candidate. A halo's are together, the best first.
--
-- Each row of the haloes and of the progenitors is that of the pair in the same place,
-- with -1 for NULL. Sizes are in particles if these are all of one mass, so that equal
-- is equal.
with sizes as (
    select
        shared.*,
        case
            when $particle_mass::double is null then halo.mass
            else coalesce(nullif(halo.n_particles, -1), halo.mass / $particle_mass)
        end as later,
        case
            when $particle_mass::double is null then progenitor.mass
            else coalesce(nullif(progenitor.n_particles, -1), progenitor.mass / $particle_mass)
        end as earlier
    from {shared} as shared
    positional join {halos} as halo
    positional join {progenitors} as progenitor
),

merits as (
    select
        halo_id,
        progenitor_id,
        greatest(later, earlier) / greatest(least(later, earlier), 1e-30) as ratio,
        -- The floor for equal sizes is the released code's.
        greatest(ratio - 1, 1e-100) as excess,
        case
            when least(later, earlier) <= 0 then 0
            when $merit = 'paper' then n_shared / greatest(abs(later - earlier), 1e-100)
            else n_shared / (excess * excess)
        end as merit
    from sizes
)

select halo_id, progenitor_id, merit from merits order by halo_id, merit desc, progenitor_id
