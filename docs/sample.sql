-- The tables of the manual's examples. Load them into an empty database: psql -f sample.sql
CREATE EXTENSION dbin;
SET seed = 0.5;

CREATE TABLE items (id integer PRIMARY KEY, tenant integer, author integer, v real[]);
INSERT INTO items SELECT n, n % 500, n % 7, ARRAY[random(), random(), random()] FROM generate_series(1, 50000) n;

CREATE TABLE queries (id integer PRIMARY KEY, v real[]);
INSERT INTO queries SELECT n, ARRAY[random(), random(), random()] FROM generate_series(1, 1000) n;

CREATE TABLE trips (id integer PRIMARY KEY, carrier text, day date, late boolean, season text, minutes integer);
INSERT INTO trips
SELECT n, (ARRAY['AA', 'DL', 'UA'])[1 + n % 3], date '2013-01-01' + days, random() < 0.3,
       (ARRAY['winter', 'spring', 'summer', 'autumn'])[1 + (days + 31) % 365 / 92],
       CASE WHEN n % 100 > 0 THEN 30 + 400 * random() ^ 2 END
FROM (SELECT n, (364 * random())::integer AS days FROM generate_series(1, 20000) n) AS days;

ANALYZE;
