# shellcheck shell=bash
# Shared by the scripts that run the shim tests on other systems.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
mkdir -p "${CARGO_TARGET_DIR:-$repository/target}/shim-tests/probes"
target=$(cd "${CARGO_TARGET_DIR:-$repository/target}" && pwd -P)
[[ -f $target/release/libpcc.so ]] || { echo "$0: there is no library yet: run make" >&2; exit 2; }

# build_tests NAME...: sets program[NAME] to the path of each of these files of shim-tests/tests.
declare -A program
build_tests() {
    local messages name
    messages=$(cd "$repository" && "${CARGO:-cargo}" test --quiet --package pcc-shim-tests --no-run \
        --message-format json-render-diagnostics "${@/#/--test=}")
    for name; do
        # shellcheck disable=SC2034
        program[$name]=$(grep -o "\"executable\":\"[^\"]*/$name-[0-9a-f]*\"" <<<"$messages" | cut -d '"' -f 4)
    done
}
