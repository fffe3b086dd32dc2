-- Ten queries after those of TPC-H, in SQL that both SQLite and PostgreSQL accept.

-- 1: pricing summary
select l_returnflag, l_linestatus, sum(l_quantity), sum(l_extendedprice * (1 - l_discount)),
    avg(l_discount), count(*)
from lineitem where l_shipdate <= '1998-09-02'
group by 1, 2 order by 1, 2;

-- 3: shipping priority
select l_orderkey, sum(l_extendedprice * (1 - l_discount)), o_orderdate, o_shippriority
from customer join orders on o_custkey = c_custkey join lineitem on l_orderkey = o_orderkey
where c_mktsegment = 'BUILDING' and o_orderdate < '1995-03-15' and l_shipdate > '1995-03-15'
group by 1, 3, 4 order by 2 desc, 1 limit 10;

-- 4: order priority
select o_orderpriority, count(*) from orders
where o_orderdate between '1993-07-01' and '1993-09-30' and exists (
    select 1 from lineitem where l_orderkey = o_orderkey and l_commitdate < l_receiptdate)
group by 1 order by 1;

-- 5: local supplier volume
select n_name, sum(l_extendedprice * (1 - l_discount))
from customer join orders on o_custkey = c_custkey join lineitem on l_orderkey = o_orderkey
    join supplier on s_suppkey = l_suppkey and s_nationkey = c_nationkey
    join nation on n_nationkey = s_nationkey join region on r_regionkey = n_regionkey
where r_name = 'ASIA' and o_orderdate between '1994-01-01' and '1994-12-31'
group by 1 order by 2 desc, 1;

-- 6: revenue change
select sum(l_extendedprice * l_discount) from lineitem
where l_shipdate between '1994-01-01' and '1994-12-31'
    and l_discount between 0.05 and 0.07 and l_quantity < 24;

-- 10: returned items
select c_custkey, c_name, n_name, sum(l_extendedprice * (1 - l_discount))
from customer join orders on o_custkey = c_custkey join lineitem on l_orderkey = o_orderkey
    join nation on n_nationkey = c_nationkey
where o_orderdate between '1993-10-01' and '1993-12-31' and l_returnflag = 'R'
group by 1, 2, 3 order by 4 desc, 1 limit 20;

-- 11: important stock
select ps_partkey, sum(ps_supplycost * ps_availqty)
from partsupp join supplier on s_suppkey = ps_suppkey join nation on n_nationkey = s_nationkey
where n_name = 'GERMANY'
group by 1 order by 2 desc, 1 limit 20;

-- 12: shipping modes
select l_shipmode, count(*) filter (where o_orderpriority in ('1-URGENT', '2-HIGH')), count(*)
from orders join lineitem on l_orderkey = o_orderkey
where l_shipmode in ('MAIL', 'SHIP') and l_shipdate < l_commitdate
    and l_commitdate < l_receiptdate and l_receiptdate between '1994-01-01' and '1994-12-31'
group by 1 order by 1;

-- 14: promotion effect
select 100 * sum(l_extendedprice * (1 - l_discount)) filter (where p_type like 'PROMO%')
    / sum(l_extendedprice * (1 - l_discount))
from lineitem join part on p_partkey = l_partkey
where l_shipdate between '1995-09-01' and '1995-09-30';

-- 18: large volume customers
select c_name, o_orderkey, o_totalprice, quantity
from (select l_orderkey, sum(l_quantity) as quantity from lineitem
        group by 1 having sum(l_quantity) > 280) as large
    join orders on o_orderkey = l_orderkey join customer on c_custkey = o_custkey
order by 3 desc, 2 limit 100;
