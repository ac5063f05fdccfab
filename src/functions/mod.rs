//! The SQL functions. `sql/` declares them, and `docs/reference.md` describes them.

mod arguments;
mod categories;
mod checking;
mod clustering;
mod describing;
mod fitting;
pub mod indexed_table;
mod join;
mod join_queries;
mod knn;
mod labelling;
mod nearest;
mod operators;
mod query_table;
mod scaling;
mod shards;
mod similar;
mod status;
mod tablespaces;
mod trace;
pub mod upkeep;
mod verifying;

crate::pg::call::export! {
    checking::dbin_check(relation, queries, k_and_target);
    clustering::dbin_build(relation, columns, options, filters, rewrite);
    clustering::dbin_cluster(relation, model, filters);
    clustering::dbin_drop(relation);
    describing::dbin_clusters(relation);
    describing::dbin_stability(relation);
    fitting::dbin_advise(relation, columns, options);
    fitting::dbin_fit(relation, columns, options);
    join::dbin_joins();
    join::dbin_knn_join(queries, query_column, relation, k_and_target, radius);
    knn::dbin_knn(relation, search);
    knn::dbin_knn_rows(row_type, search);
    labelling::dbin_set_cluster_id();
    operators::dbin_ball_log_probability(mean, variance, query, radius);
    operators::dbin_columns(columns, means);
    operators::dbin_cosine_distance(left, right);
    operators::dbin_cosine_metric();
    operators::dbin_ip_distance(left, right);
    operators::dbin_ip_metric();
    operators::dbin_l2_distance(left, right);
    operators::dbin_l2_metric();
    operators::dbin_row(columns);
    similar::dbin_distance(row, query, index);
    similar::dbin_similar(row, k_and_target, radius, index);
    status::dbin_index_accuracy(index);
    status::dbin_index_audit(index);
    status::dbin_index_maintenance(index);
    status::dbin_index_status(index);
    trace::dbin_trace_steps(relation, search);
    upkeep::dbin_calibrate(relation, queries, query_column);
    upkeep::dbin_maintain_index(index, rewrite);
    verifying::dbin_verify(relation);
}
