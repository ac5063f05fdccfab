\echo Use "ALTER EXTENSION dbin UPDATE" to load this file. \quit


-- The audit

CREATE FUNCTION dbin_index_accuracy(index regclass)
RETURNS TABLE (target text, searches bigint, audited bigint, asked double precision, delivered double precision,
    low double precision, high double precision, mean_confidence double precision, exact_share double precision,
    tightened_at timestamp with time zone)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_index_accuracy(regclass)
IS 'the rows of dbin_accuracy for one index';

CREATE VIEW dbin_accuracy AS
SELECT c.oid::regclass AS index, i.indrelid::regclass AS relation, a.*
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_index i ON i.indexrelid = c.oid
CROSS JOIN LATERAL dbin_index_accuracy(c.oid) a
WHERE c.relkind = 'i' AND c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'dbin');
COMMENT ON VIEW dbin_accuracy IS 'what was asked of each dbin index that you may read, beside what it delivered';
GRANT SELECT ON dbin_accuracy TO PUBLIC;

CREATE FUNCTION dbin_index_audit(index regclass)
RETURNS text
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_index_audit(regclass)
IS 'the column audit of dbin_status';

CREATE OR REPLACE VIEW dbin_status AS
SELECT c.oid::regclass AS index, i.indrelid::regclass AS relation, s.*, dbin_index_audit(c.oid) AS audit
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_index i ON i.indexrelid = c.oid
CROSS JOIN LATERAL dbin_index_status(c.oid) s
WHERE c.relkind = 'i' AND c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'dbin');
