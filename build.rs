//! Lets `src/pg/guard.rs` see each error of PostgreSQL's whole, before pgrx keeps only a part of it.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg=-Wl,--wrap=CopyErrorData");
}
