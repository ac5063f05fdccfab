\echo Use "CREATE EXTENSION dbin_vector" to load this file. \quit

CREATE OPERATOR CLASS vector_l2_ops DEFAULT FOR TYPE vector USING dbin AS
    OPERATOR 1 <-> (vector, vector) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_l2_metric();
COMMENT ON OPERATOR CLASS vector_l2_ops USING dbin IS 'Euclidean distance on vector';

CREATE OPERATOR CLASS vector_cosine_ops FOR TYPE vector USING dbin AS
    OPERATOR 1 <=> (vector, vector) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_cosine_metric();
COMMENT ON OPERATOR CLASS vector_cosine_ops USING dbin IS 'cosine distance on vector';

CREATE OPERATOR CLASS vector_ip_ops FOR TYPE vector USING dbin AS
    OPERATOR 1 <#> (vector, vector) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_ip_metric();
COMMENT ON OPERATOR CLASS vector_ip_ops USING dbin IS 'negative inner product on vector';

-- pgvector has had halfvec since 0.7.
DO $$ BEGIN
    IF pg_catalog.to_regtype('halfvec') IS NULL THEN
        RETURN;
    END IF;

    CREATE OPERATOR CLASS halfvec_l2_ops DEFAULT FOR TYPE halfvec USING dbin AS
        OPERATOR 1 <-> (halfvec, halfvec) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_l2_metric();
    COMMENT ON OPERATOR CLASS halfvec_l2_ops USING dbin IS 'Euclidean distance on halfvec';

    CREATE OPERATOR CLASS halfvec_cosine_ops FOR TYPE halfvec USING dbin AS
        OPERATOR 1 <=> (halfvec, halfvec) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_cosine_metric();
    COMMENT ON OPERATOR CLASS halfvec_cosine_ops USING dbin IS 'cosine distance on halfvec';

    CREATE OPERATOR CLASS halfvec_ip_ops FOR TYPE halfvec USING dbin AS
        OPERATOR 1 <#> (halfvec, halfvec) FOR ORDER BY pg_catalog.float_ops, FUNCTION 1 dbin_ip_metric();
    COMMENT ON OPERATOR CLASS halfvec_ip_ops USING dbin IS 'negative inner product on halfvec';
END $$;
