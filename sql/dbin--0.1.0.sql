\echo Use "CREATE EXTENSION dbin" to load this file. \quit


-- The access method, and distances between arrays

CREATE FUNCTION dbin_handler(internal)
RETURNS index_am_handler
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_handler(internal)
IS 'handler of the dbin index access method';

CREATE ACCESS METHOD dbin TYPE INDEX HANDLER dbin_handler;
COMMENT ON ACCESS METHOD dbin IS 'density-based index for nearest-neighbour search';

CREATE FUNCTION dbin_l2_distance(real[], real[])
RETURNS double precision
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 20 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_l2_distance(real[], real[])
IS 'Euclidean distance';

CREATE FUNCTION dbin_l2_metric()
RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_l2_metric()
IS 'support function of the operator classes for Euclidean distance';

CREATE OPERATOR <-> (LEFTARG = real[], RIGHTARG = real[], FUNCTION = dbin_l2_distance, COMMUTATOR = <->);
COMMENT ON OPERATOR <-> (real[], real[]) IS 'Euclidean distance';

CREATE OPERATOR CLASS array_l2_ops DEFAULT FOR TYPE real[] USING dbin AS
    OPERATOR 1 <-> (real[], real[]) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_l2_metric();
COMMENT ON OPERATOR CLASS array_l2_ops USING dbin IS 'Euclidean distance on real[]';

CREATE OPERATOR CLASS any_l2_ops FOR TYPE anyelement USING dbin AS FUNCTION 1 dbin_l2_metric();
COMMENT ON OPERATOR CLASS any_l2_ops USING dbin IS 'Euclidean distance on any numeric array, vector or halfvec';

CREATE FUNCTION dbin_cosine_distance(real[], real[])
RETURNS double precision
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 20 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_cosine_distance(real[], real[])
IS 'cosine distance';

CREATE FUNCTION dbin_cosine_metric()
RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_cosine_metric()
IS 'support function of the operator classes for cosine distance';

CREATE OPERATOR <=> (LEFTARG = real[], RIGHTARG = real[], FUNCTION = dbin_cosine_distance, COMMUTATOR = <=>);
COMMENT ON OPERATOR <=> (real[], real[]) IS 'cosine distance';

CREATE OPERATOR CLASS array_cosine_ops FOR TYPE real[] USING dbin AS
    OPERATOR 1 <=> (real[], real[]) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_cosine_metric();
COMMENT ON OPERATOR CLASS array_cosine_ops USING dbin IS 'cosine distance on real[]';

CREATE OPERATOR CLASS any_cosine_ops FOR TYPE anyelement USING dbin AS FUNCTION 1 dbin_cosine_metric();
COMMENT ON OPERATOR CLASS any_cosine_ops USING dbin IS 'cosine distance on any numeric array, vector or halfvec';

CREATE FUNCTION dbin_ip_distance(real[], real[])
RETURNS double precision
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 20 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_ip_distance(real[], real[])
IS 'negative inner product';

CREATE FUNCTION dbin_ip_metric()
RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_ip_metric()
IS 'support function of the operator classes for negative inner product';

CREATE OPERATOR <#> (LEFTARG = real[], RIGHTARG = real[], FUNCTION = dbin_ip_distance, COMMUTATOR = <#>);
COMMENT ON OPERATOR <#> (real[], real[]) IS 'negative inner product';

CREATE OPERATOR CLASS array_ip_ops FOR TYPE real[] USING dbin AS
    OPERATOR 1 <#> (real[], real[]) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_ip_metric();
COMMENT ON OPERATOR CLASS array_ip_ops USING dbin IS 'negative inner product on real[]';

CREATE OPERATOR CLASS any_ip_ops FOR TYPE anyelement USING dbin AS FUNCTION 1 dbin_ip_metric();
COMMENT ON OPERATOR CLASS any_ip_ops USING dbin IS 'negative inner product on any numeric array, vector or halfvec';

CREATE FUNCTION dbin_row(double precision[])
RETURNS double precision[]
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_row(double precision[])
IS 'several columns as one vector, or NULL if any of them is NULL';

CREATE FUNCTION dbin_ball_log_probability(
    mean double precision[], variance double precision[], query double precision[], radius double precision)
RETURNS double precision
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_ball_log_probability(double precision[], double precision[], double precision[], double precision)
IS 'ln of the probability that a diagonal Gaussian falls within radius of query';


-- Building. Each function that takes columns has one form for a name and one for an array of names.

CREATE FUNCTION dbin_build(relation regclass, columns text,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS TABLE (index regclass, rows bigint, skipped bigint, dimensions integer, clusters integer,
    expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_build(
    regclass, text, integer, text, double precision[], double precision[], boolean, text, integer)
IS 'fits a mixture, stores the table by cluster and indexes it';

CREATE FUNCTION dbin_fit(relation regclass, columns text,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_fit(
    regclass, text, integer, text, double precision[], double precision[], boolean, text, integer)
IS 'fits a mixture and returns it, changing nothing';

CREATE FUNCTION dbin_advise(relation regclass, columns text,
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS TABLE (rows bigint, dimensions integer, clusters integer, stability double precision,
    expected_share double precision, worthwhile boolean, advice text)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_advise(
    regclass, text, integer, text, double precision[], double precision[], boolean, text, integer)
IS 'says whether an index would pay, changing nothing';

CREATE FUNCTION dbin_build(relation regclass, columns text[],
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS TABLE (index regclass, rows bigint, skipped bigint, dimensions integer, clusters integer,
    expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_build(
    regclass, text[], integer, text, double precision[], double precision[], boolean, text, integer)
IS 'fits a mixture, stores the table by cluster and indexes it';

CREATE FUNCTION dbin_fit(relation regclass, columns text[],
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_fit(
    regclass, text[], integer, text, double precision[], double precision[], boolean, text, integer)
IS 'fits a mixture and returns it, changing nothing';

CREATE FUNCTION dbin_advise(relation regclass, columns text[],
    clusters integer DEFAULT NULL, metric text DEFAULT 'l2',
    weights double precision[] DEFAULT NULL, matrix double precision[] DEFAULT NULL,
    standardize boolean DEFAULT false, covariance text DEFAULT 'shared', seed integer DEFAULT 0)
RETURNS TABLE (rows bigint, dimensions integer, clusters integer, stability double precision,
    expected_share double precision, worthwhile boolean, advice text)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_advise(
    regclass, text[], integer, text, double precision[], double precision[], boolean, text, integer)
IS 'says whether an index would pay, changing nothing';

CREATE FUNCTION dbin_cluster(relation regclass, model jsonb)
RETURNS TABLE (index regclass, rows bigint, skipped bigint, dimensions integer, clusters integer,
    expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_cluster(regclass, jsonb)
IS 'stores the table by the clusters of a model and indexes it';

CREATE FUNCTION dbin_drop(relation regclass)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_drop(regclass)
IS 'removes what dbin_build or dbin_cluster added';

CREATE FUNCTION dbin_set_cluster_id()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_set_cluster_id()
IS 'keeps cluster_id right in new and changed rows';


-- Searching. Each function has a form for text, which is what an untyped literal or parameter resolves to.

CREATE FUNCTION dbin_knn(relation regclass, query text,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (id text, distance double precision, confidence double precision, rows_scanned bigint)
LANGUAGE c STABLE COST 10000 ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn(regclass, text, integer, double precision, double precision, bigint)
IS 'the keys of the k nearest rows';

CREATE FUNCTION dbin_knn_rows(relation anyelement, query text,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (item anyelement, distance double precision, confidence double precision, rows_scanned bigint)
LANGUAGE c STABLE COST 10000 ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn_rows(anyelement, text, integer, double precision, double precision, bigint)
IS 'the k nearest rows';

CREATE FUNCTION dbin_knn(relation regclass, query "any",
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (id text, distance double precision, confidence double precision, rows_scanned bigint)
LANGUAGE c STABLE COST 10000 ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn(regclass, "any", integer, double precision, double precision, bigint)
IS 'the keys of the k nearest rows';

CREATE FUNCTION dbin_knn_rows(relation anyelement, query "any",
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (item anyelement, distance double precision, confidence double precision, rows_scanned bigint)
LANGUAGE c STABLE COST 10000 ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_knn_rows(anyelement, "any", integer, double precision, double precision, bigint)
IS 'the k nearest rows';

CREATE FUNCTION dbin_trace_steps(relation regclass, query "any",
    k integer, tolerance double precision, recall double precision, max_rows bigint)
RETURNS TABLE (step integer, cluster_id integer, probability double precision, rows_scanned bigint,
    radius double precision, confidence double precision, rows_left bigint, ids text[])
LANGUAGE c STABLE COST 10000 ROWS 30 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_trace_steps(regclass, "any", integer, double precision, double precision, bigint)
IS 'the rows of dbin_trace, one a call';

-- A function in FROM runs to its end before its first row is read, and one in a select list does not. The planner
-- inlines these wrappers, so a LIMIT or a cursor stops the search.
CREATE FUNCTION dbin_trace(relation regclass, query text,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (step integer, cluster_id integer, probability double precision, rows_scanned bigint,
    radius double precision, confidence double precision, rows_left bigint, ids text[])
LANGUAGE sql STABLE AS 'SELECT (s).* FROM (SELECT @extschema@.dbin_trace_steps($1, $2, $3, $4, $5, $6) AS s) AS steps';
COMMENT ON FUNCTION dbin_trace(regclass, text, integer, double precision, double precision, bigint)
IS 'a search, with a row for each cluster as it is scanned';

CREATE FUNCTION dbin_trace(relation regclass, query anyelement,
    k integer DEFAULT 10, tolerance double precision DEFAULT NULL,
    recall double precision DEFAULT NULL, max_rows bigint DEFAULT NULL)
RETURNS TABLE (step integer, cluster_id integer, probability double precision, rows_scanned bigint,
    radius double precision, confidence double precision, rows_left bigint, ids text[])
LANGUAGE sql STABLE AS 'SELECT (s).* FROM (SELECT @extschema@.dbin_trace_steps($1, $2, $3, $4, $5, $6) AS s) AS steps';
COMMENT ON FUNCTION dbin_trace(regclass, anyelement, integer, double precision, double precision, bigint)
IS 'a search, with a row for each cluster as it is scanned';


-- Looking after an index

CREATE FUNCTION dbin_clusters(relation regclass)
RETURNS TABLE (cluster_id integer, rows bigint, weight double precision, mean double precision[],
    variance double precision[])
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_clusters(regclass)
IS 'the clusters and their visible rows';

CREATE FUNCTION dbin_stability(relation regclass)
RETURNS TABLE (cluster_id integer, rival integer, delta double precision, stable boolean)
LANGUAGE c STABLE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_stability(regclass)
IS 'the nearest rival of each cluster, and how well the two are separated';

CREATE FUNCTION dbin_check(relation regclass, queries integer DEFAULT 200, k integer DEFAULT 10,
    tolerance double precision DEFAULT NULL, recall double precision DEFAULT NULL)
RETURNS TABLE (queries integer, k integer, tolerance double precision, recall double precision,
    delivered_accuracy double precision, delivered_recall double precision, share_scanned double precision,
    mean_confidence double precision)
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_check(regclass, integer, integer, double precision, double precision)
IS 'measures searches against exact answers';

CREATE FUNCTION dbin_verify(relation regclass)
RETURNS TABLE (index regclass, pages bigint, rows bigint, entries bigint)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_verify(regclass)
IS 'raises an error unless the pages are sound and each live row is indexed exactly once';

CREATE FUNCTION dbin_calibrate(relation regclass, queries regclass, query_column text)
RETURNS TABLE (index regclass, queries integer, expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_calibrate(regclass, regclass, text)
IS 'calibrates on queries that differ from the rows';

CREATE FUNCTION dbin_calibrate(relation regclass, queries regclass, query_column text[])
RETURNS TABLE (index regclass, queries integer, expected_share double precision)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_calibrate(regclass, regclass, text[])
IS 'calibrates on queries that differ from the rows';

CREATE FUNCTION dbin_index_status(index regclass)
RETURNS TABLE (rows bigint, clusters integer, change double precision, dead_share double precision,
    physical_order double precision, expected_share double precision, advice text)
LANGUAGE c STABLE COST 10000 ROWS 1 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_index_status(regclass)
IS 'one row of dbin_status';

CREATE VIEW dbin_status AS
SELECT c.oid::regclass AS index, i.indrelid::regclass AS relation, s.*
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_index i ON i.indexrelid = c.oid
CROSS JOIN LATERAL dbin_index_status(c.oid) s
WHERE c.relkind = 'i' AND c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'dbin');
COMMENT ON VIEW dbin_status IS 'what each dbin index that you may read needs';
GRANT SELECT ON dbin_status TO PUBLIC;

CREATE FUNCTION dbin_owned_indexes(relation regclass)
RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    indexes regclass[];
BEGIN
    SELECT array_agg(c.oid ORDER BY c.oid) INTO indexes
    FROM pg_class c JOIN pg_index i ON i.indexrelid = c.oid JOIN pg_am a ON a.oid = c.relam
    WHERE a.amname = 'dbin' AND c.relkind = 'i' AND i.indisvalid AND NOT pg_is_other_temp_schema(c.relnamespace)
      AND CASE WHEN relation IS NULL THEN pg_has_role(c.relowner, 'USAGE')
          ELSE ARRAY[c.oid, i.indrelid] && (relation::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(relation))) END;
    IF indexes IS NULL AND relation IS NOT NULL THEN
        RAISE undefined_object USING MESSAGE = format('%s has no dbin index', relation),
            HINT = 'Make one with dbin_build, or with CREATE INDEX ... USING dbin.';
    END IF;
    RETURN coalesce(indexes, '{}');
END
$$;
COMMENT ON FUNCTION dbin_owned_indexes(regclass)
IS 'the dbin indexes of a relation, or with NULL all that you own';

CREATE FUNCTION dbin_maintain_index(index regclass, rewrite boolean DEFAULT false)
RETURNS text
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION dbin_maintain_index(regclass, boolean)
IS 'does the least that one index needs, and says what it did';

-- A procedure that commits cannot set its search_path, so this one names nothing without its schema.
CREATE PROCEDURE dbin_maintain(relation regclass DEFAULT NULL, rewrite boolean DEFAULT false)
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
        IF relation IS NOT NULL THEN
            RAISE NOTICE '%: %', index, @extschema@.dbin_maintain_index(index, rewrite);
            CONTINUE;
        END IF;
        -- In the scheduled job, one index's fault must not keep the others from their maintenance.
        BEGIN
            RAISE NOTICE '%: %', index, @extschema@.dbin_maintain_index(index, rewrite);
        EXCEPTION
            WHEN undefined_table THEN
                RAISE NOTICE '%: dropped meanwhile', index;
            WHEN OTHERS THEN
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
COMMENT ON PROCEDURE dbin_maintain(regclass, boolean)
IS 'does the least that each index needs, committing between indexes';
