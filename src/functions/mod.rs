//! The SQL functions. `sql/` declares them, and `docs/reference.md` describes them.

mod arguments;
mod checking;
mod clustering;
mod describing;
mod fitting;
mod knn;
mod labelling;
mod operators;
mod query_table;
mod shards;
mod status;
mod subject;
mod tablespaces;
mod trace;
mod upkeep;
mod verifying;

crate::pg::call::export! {
    "dbin_advise" => fitting::advise,
    "dbin_ball_log_probability" => operators::ball_log_probability,
    "dbin_build" => clustering::build,
    "dbin_calibrate" => upkeep::calibrate,
    "dbin_check" => checking::check,
    "dbin_cluster" => clustering::cluster,
    "dbin_clusters" => describing::clusters,
    "dbin_cosine_distance" => operators::cosine_distance,
    "dbin_drop" => clustering::drop_all,
    "dbin_fit" => fitting::fit,
    "dbin_index_accuracy" => status::accuracy,
    "dbin_index_audit" => status::audit,
    "dbin_index_status" => status::status,
    "dbin_ip_distance" => operators::ip_distance,
    "dbin_knn" => knn::knn,
    "dbin_knn_rows" => knn::knn_rows,
    "dbin_l2_distance" => operators::l2_distance,
    "dbin_maintain_index" => upkeep::maintain,
    "dbin_row" => operators::row,
    "dbin_set_cluster_id" => labelling::trigger,
    "dbin_stability" => describing::stability,
    "dbin_trace_steps" => trace::steps,
    "dbin_verify" => verifying::verify,
}
