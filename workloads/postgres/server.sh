# shellcheck shell=bash
# A private PostgreSQL server for ./cluster, on a Unix socket only.

PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH
export PGUSER=bench PGDATABASE=postgres

# Stops the server again when the script ends. It stays a child, so that its CPU time is counted.
start_server() {
    # Not in the data folder: a socket's path may have only 107 bytes.
    PGHOST=$(mktemp -d /tmp/pcc-postgres.XXXXXX)
    export PGHOST
    postgres -D cluster -k "$PGHOST" 2> server.log &
    server=$!
    trap 'kill -INT "$server"; wait "$server"; rm -r "$PGHOST"' EXIT
    until pg_isready --quiet; do
        if ! kill -0 "$server"; then
            cat server.log >&2
            return 1
        fi
        sleep 0.02
    done
}

sql() {
    psql --no-psqlrc --quiet --no-align --tuples-only --set ON_ERROR_STOP=1 "$@"
}
