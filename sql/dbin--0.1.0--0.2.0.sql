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

CREATE FUNCTION dbin_index_maintenance(index regclass)
RETURNS TABLE (maintained_at timestamp with time zone, maintenance text, format integer)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_index_maintenance(regclass)
IS 'the last three columns of dbin_status';

CREATE OR REPLACE VIEW dbin_status AS
SELECT c.oid::regclass AS index, i.indrelid::regclass AS relation, s.*, dbin_index_audit(c.oid) AS audit, m.*
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_index i ON i.indexrelid = c.oid
CROSS JOIN LATERAL dbin_index_status(c.oid) s
CROSS JOIN LATERAL dbin_index_maintenance(c.oid) m
WHERE c.relkind = 'i' AND c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'dbin');


-- Radius queries, filter columns and missing values

-- These functions each gain last arguments. To drop them would drop the views and lose the privileges that users have put on them,
-- and an overload would make every call ambiguous. So each takes its new list of arguments from a twin, which is then dropped.
DO $$
DECLARE
    own record;
BEGIN
    FOR own IN
        SELECT p.oid, pg_catalog.pg_get_function_arguments(p.oid) AS arguments, pg_catalog.pg_get_function_result(p.oid) AS result,
            added.argument
        FROM (VALUES
            ('dbin_knn', 'radius double precision DEFAULT NULL'), ('dbin_knn_rows', 'radius double precision DEFAULT NULL'),
            ('dbin_build', 'missing text DEFAULT ''skip'', filters text[] DEFAULT NULL, rewrite boolean DEFAULT NULL'),
            ('dbin_fit', 'missing text DEFAULT ''skip'''), ('dbin_advise', 'missing text DEFAULT ''skip'''),
            ('dbin_cluster', 'filters text[] DEFAULT NULL')
        ) added (name, argument)
        JOIN pg_catalog.pg_proc p ON p.proname OPERATOR(pg_catalog.=) added.name
        JOIN pg_catalog.pg_depend d ON d.objid = p.oid AND d.classid = p.tableoid AND d.deptype = 'e'
        JOIN pg_catalog.pg_extension e ON e.oid = d.refobjid AND e.extname = 'dbin'
    LOOP
        EXECUTE pg_catalog.format('CREATE FUNCTION dbin_twin(%s, %s) RETURNS %s LANGUAGE c AS %L, %L',
            own.arguments, own.argument, own.result, 'MODULE_PATHNAME', 'dbin_knn');
        UPDATE pg_catalog.pg_proc p
        SET (pronargs, pronargdefaults, proargtypes, proallargtypes, proargmodes, proargnames, proargdefaults) =
            (t.pronargs, t.pronargdefaults, t.proargtypes, t.proallargtypes, t.proargmodes, t.proargnames, t.proargdefaults)
        FROM pg_catalog.pg_proc t
        WHERE p.oid = own.oid AND t.oid = pg_catalog.to_regproc('dbin_twin')::pg_catalog.oid;
        DROP FUNCTION dbin_twin;
    END LOOP;
END
$$;


-- Plain tables

CREATE OPERATOR CLASS default_ops DEFAULT FOR TYPE anyelement USING dbin AS FUNCTION 1 dbin_l2_metric();
COMMENT ON OPERATOR CLASS default_ops USING dbin IS 'Euclidean distance on plain columns, or on any vector without a class of its own';

CREATE FUNCTION dbin_columns(columns record, means double precision[] DEFAULT NULL)
RETURNS double precision[]
LANGUAGE c IMMUTABLE PARALLEL SAFE COST 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_columns(record, double precision[])
IS 'columns of any plain types as the key of an index, with the means that stand in for NULLs';

CREATE FUNCTION dbin_similar("row" anyelement,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, radius double precision DEFAULT NULL, index text DEFAULT NULL)
RETURNS TABLE (item anyelement, distance double precision, confidence double precision, rows_scanned bigint)
LANGUAGE c STABLE COST 10000 ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_similar(anyelement, integer, double precision, double precision, double precision, text)
IS 'the k rows most like this one, without itself';

CREATE FUNCTION dbin_distance("row" anyelement, query text, index text DEFAULT NULL)
RETURNS double precision
LANGUAGE c STABLE PARALLEL RESTRICTED COST 100 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_distance(anyelement, text, text)
IS 'the distance that the table''s index measures';

CREATE FUNCTION dbin_distance("row" anyelement, query "any", index text DEFAULT NULL)
RETURNS double precision
LANGUAGE c STABLE PARALLEL RESTRICTED COST 100 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_distance(anyelement, "any", text)
IS 'the distance that the table''s index measures';

-- Weights by name. A form of these functions with plain jsonb would make every call with untyped weights, or with none,
-- ambiguous. This type is in the category of arrays and is nobody's exact match, so its forms are chosen only for JSON.
CREATE TYPE dbin_named;
CREATE FUNCTION dbin_named_in(cstring) RETURNS dbin_named LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'textin';
COMMENT ON FUNCTION dbin_named_in(cstring) IS 'input function of dbin_named';
CREATE FUNCTION dbin_named_out(dbin_named) RETURNS cstring LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE AS 'textout';
COMMENT ON FUNCTION dbin_named_out(dbin_named) IS 'output function of dbin_named';
CREATE TYPE dbin_named (INPUT = dbin_named_in, OUTPUT = dbin_named_out, LIKE = pg_catalog.text, CATEGORY = 'A');
COMMENT ON TYPE dbin_named IS 'stands for an array of names, or for JSON, in a call that gives weights by name';
CREATE CAST (text[] AS dbin_named) WITH INOUT AS IMPLICIT;
COMMENT ON CAST (text[] AS dbin_named) IS 'for the argument columns';
CREATE CAST (jsonb AS dbin_named) WITH INOUT AS IMPLICIT;
COMMENT ON CAST (jsonb AS dbin_named) IS 'for the argument weights';
CREATE CAST (json AS dbin_named) WITH INOUT AS IMPLICIT;
COMMENT ON CAST (json AS dbin_named) IS 'for the argument weights';

CREATE FUNCTION dbin_build(relation regclass, columns dbin_named,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights dbin_named DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0,
    missing text DEFAULT 'skip', filters text[] DEFAULT NULL, rewrite boolean DEFAULT NULL)
RETURNS TABLE (index regclass, rows bigint, skipped bigint, dimensions integer, clusters integer,
    expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_build(
    regclass, dbin_named, integer, text, dbin_named, double precision[], boolean, text, integer, text, text[], boolean)
IS 'fits a mixture, stores the table by cluster and indexes it';

CREATE FUNCTION dbin_fit(relation regclass, columns dbin_named,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights dbin_named DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0,
    missing text DEFAULT 'skip')
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_fit(
    regclass, dbin_named, integer, text, dbin_named, double precision[], boolean, text, integer, text)
IS 'fits a mixture and returns it, changing nothing';

CREATE FUNCTION dbin_advise(relation regclass, columns dbin_named,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights dbin_named DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0,
    missing text DEFAULT 'skip')
RETURNS TABLE (rows bigint, dimensions integer, clusters integer, stability double precision,
    expected_share double precision, worthwhile boolean, advice text)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_advise(
    regclass, dbin_named, integer, text, dbin_named, double precision[], boolean, text, integer, text)
IS 'says whether an index would pay, changing nothing';


-- Many queries at once

CREATE FUNCTION dbin_knn_join(queries regclass, query_column text, relation regclass,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, radius double precision DEFAULT NULL)
RETURNS TABLE (query_id text, id text, distance double precision, confidence double precision)
LANGUAGE c STABLE COST 1000000 ROWS 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn_join(regclass, text, regclass, integer, double precision, double precision, double precision)
IS 'the keys of the k nearest rows for each row of a table of queries';

CREATE FUNCTION dbin_knn_join(queries regclass, query_column text[], relation regclass,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, radius double precision DEFAULT NULL)
RETURNS TABLE (query_id text, id text, distance double precision, confidence double precision)
LANGUAGE c STABLE COST 1000000 ROWS 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn_join(regclass, text[], regclass, integer, double precision, double precision, double precision)
IS 'the keys of the k nearest rows for each row of a table of queries';

CREATE FUNCTION dbin_joins()
RETURNS TABLE (pid integer, relation regclass, phase text, queries_total bigint, queries_done bigint)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_joins()
IS 'the rows of dbin_join_progress';

CREATE VIEW dbin_join_progress AS SELECT * FROM dbin_joins();
COMMENT ON VIEW dbin_join_progress IS 'how far each call of dbin_knn_join in this database has come';
GRANT SELECT ON dbin_join_progress TO PUBLIC;


-- Maintenance

CREATE OR REPLACE FUNCTION dbin_owned_indexes(relation regclass)
RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    indexes regclass[];
    has_maintain boolean := current_setting('server_version_num')::integer >= 170000;
BEGIN
    SELECT array_agg(c.oid ORDER BY c.oid) INTO indexes
    FROM pg_class c JOIN pg_index i ON i.indexrelid = c.oid JOIN pg_am a ON a.oid = c.relam
    WHERE a.amname = 'dbin' AND c.relkind = 'i' AND i.indisvalid AND NOT pg_is_other_temp_schema(c.relnamespace)
      AND CASE WHEN relation IS NULL THEN pg_has_role(c.relowner, 'USAGE')
              OR CASE WHEN has_maintain THEN has_table_privilege(i.indrelid, 'MAINTAIN') END
          ELSE ARRAY[c.oid, i.indrelid] && (relation::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(relation))) END;
    IF indexes IS NULL AND relation IS NOT NULL THEN
        RAISE undefined_object USING MESSAGE = format('%s has no dbin index', relation),
            HINT = 'Make one with dbin_build, or with CREATE INDEX ... USING dbin.';
    END IF;
    RETURN coalesce(indexes, '{}');
END
$$;
COMMENT ON FUNCTION dbin_owned_indexes(regclass)
IS 'the dbin indexes of a relation, or with NULL all that you may maintain';

-- A procedure that commits cannot set its search_path, so this one names nothing without its schema.
CREATE OR REPLACE PROCEDURE dbin_maintain(relation regclass DEFAULT NULL, rewrite boolean DEFAULT false)
LANGUAGE plpgsql AS $$
DECLARE
    index pg_catalog.regclass;
    started pg_catalog.bool := false;
    failed pg_catalog.regclass;
    code pg_catalog.text;
    message pg_catalog.text;
BEGIN
    FOREACH index IN ARRAY @extschema@.dbin_owned_indexes(relation) LOOP
        IF started THEN
            COMMIT;
        END IF;
        started := true;
        -- In the scheduled job, one index's fault must not keep the others from their maintenance.
        BEGIN
            RAISE NOTICE '%: %', index, @extschema@.dbin_maintain_index(index, rewrite);
        EXCEPTION
            WHEN undefined_table THEN
                RAISE NOTICE '%: dropped or replaced meanwhile', index;
            WHEN OTHERS THEN
                IF relation IS NOT NULL THEN
                    RAISE;
                ELSIF SQLSTATE OPERATOR(pg_catalog.=) '55006' THEN
                    RAISE NOTICE '%: left for the next run, since %', index, SQLERRM;
                    CONTINUE;
                END IF;
                RAISE WARNING '%: %', index, SQLERRM;
                failed := index;
                code := SQLSTATE;
                message := SQLERRM;
        END;
    END LOOP;
    IF failed IS NOT NULL THEN
        COMMIT;
        RAISE EXCEPTION 'could not maintain %: %', failed, message
            USING ERRCODE = code, HINT = 'Any index without a warning above has been maintained.';
    END IF;
END
$$;


-- Until the library has loaded, PostgreSQL does not know that anyone may set these, and refuses them to ALTER ROLE and
-- CREATE FUNCTION. The grants are for the whole server, so another database may have made them, even just now.
DO $$
DECLARE
    setting pg_catalog.text;
BEGIN
    FOREACH setting IN ARRAY ARRAY[
        'tolerance', 'recall', 'rule', 'audit_rate', 'auto_maintain', 'enable_buffer_hints', 'enable_toast_reader',
        'enable_shared_models', 'read_ahead'
    ] LOOP
        CONTINUE WHEN pg_catalog.has_parameter_privilege('public', pg_catalog.concat('dbin.', setting), 'SET');
        BEGIN
            EXECUTE pg_catalog.format('GRANT SET ON PARAMETER dbin.%I TO PUBLIC', setting);
        EXCEPTION WHEN unique_violation THEN
            NULL;
        END;
    END LOOP;
END
$$;
