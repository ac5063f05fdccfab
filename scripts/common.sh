# Sourced by the other scripts: strict mode, the checkout's root and the cache folder.
set -euo pipefail
shopt -s inherit_errexit
umask 022

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
scripts=$checkout/scripts

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

digest() {
    sha256sum | cut -c1-12
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

major_of() {
    "$1" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'
}

oldest_rust() {
    sed -n 's/^rust-version = "\(.*\)"/\1/p' "$checkout/Cargo.toml"
}

# Most dependencies are the same for every version, so a copy of another version's build saves compiling them.
copy_build() {
    [[ -d $2 || ! -d $1 ]] || { cp -a "$1" "$2" && rm -f "$2/release/libdbin.so"; }
}

# Holds a lock until the script exits, so that two runs do not fill one folder at once.
lock() {
    exec {lock_descriptor}>"$1.lock"
    flock "$lock_descriptor"
}
